import { randomId } from '../protocol/ids.js';
import { MAX_PAYLOAD_BYTES } from '../protocol/tasks.js';

/** The header that marks a part. Its value is `<message id> <index from 0> <count>`. */
export const PART_HEADER = 'Ganglion-Part';
/** Room for that header within the server's limit. */
const HEADER_BYTES = 128;
/** The largest payload, with room for its envelope. */
export const MAX_MESSAGE_BYTES = MAX_PAYLOAD_BYTES + 4 * 1024 * 1024;
const MAX_BUFFERED_BYTES = 8 * MAX_MESSAGE_BYTES;
const MAX_UNFINISHED = 1_024;

export interface Part {
  data: Uint8Array;
  /** Absent when the message fits in one piece. */
  header?: string;
}

/** Cuts a message into as few parts as `maxPayload` allows. */
export function split(data: Uint8Array, maxPayload: number): Part[] {
  if (data.length <= maxPayload) return [{ data }];
  const size = maxPayload - HEADER_BYTES;
  const count = Math.ceil(data.length / size);
  const id = randomId();
  return Array.from({ length: count }, (_, index) => ({
    data: data.subarray(index * size, (index + 1) * size),
    header: `${id} ${index} ${count}`,
  }));
}

/** Joins parts into messages. A message with a gap is dropped, as are the oldest when memory runs short. */
export class Reassembler {
  readonly #unfinished = new Map<string, { parts: Uint8Array[]; bytes: number }>();
  #bytes = 0;

  /** @returns the whole message, once its last part is in. `stream` keeps different receivers apart. */
  add(stream: string, header: string, data: Uint8Array): Uint8Array | undefined {
    const [id, index, count] = header.split(' ');
    const key = `${stream} ${id}`;
    const message = this.#unfinished.get(key) ?? { parts: [], bytes: 0 };
    this.#drop(key);
    if (Number(index) !== message.parts.length || message.bytes + data.length > MAX_MESSAGE_BYTES)
      return undefined;
    message.parts.push(data);
    message.bytes += data.length;
    if (message.parts.length === Number(count)) return Buffer.concat(message.parts);

    this.#unfinished.set(key, message);
    this.#bytes += message.bytes;
    for (const oldest of this.#unfinished.keys()) {
      if (this.#bytes <= MAX_BUFFERED_BYTES && this.#unfinished.size <= MAX_UNFINISHED) break;
      this.#drop(oldest);
    }
    return undefined;
  }

  #drop(key: string): void {
    this.#bytes -= this.#unfinished.get(key)?.bytes ?? 0;
    this.#unfinished.delete(key);
  }
}
