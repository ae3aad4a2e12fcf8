import type { Emitter, EngineEvent } from '../protocol/events.js';

export interface ConsoleEmitterOptions {
  /** Default: stderr, which leaves stdout to the program. */
  stream?: { write(line: string): unknown };
}

/** Prints each event on one line, for development: time, request, place, type and payload. */
export class ConsoleEmitter implements Emitter {
  readonly #stream: NonNullable<ConsoleEmitterOptions['stream']>;

  constructor({ stream = process.stderr }: ConsoleEmitterOptions = {}) {
    this.#stream = stream;
  }

  emit({ timestamp, requestId, phase, stepId, agent, type, payload }: EngineEvent): void {
    const place = [phase, stepId, agent].filter(Boolean).join('/');
    const json = JSON.stringify(payload);
    const line = `${new Date(timestamp).toISOString()} ${requestId} ${place} ${type}${json === '{}' ? '' : ` ${json}`}`;
    // Ids and payloads come from callers and models, who must not drive the terminal.
    const escaped = line.replace(
      /\p{Cc}/gu,
      (char) => `\\u${char.charCodeAt(0).toString(16).padStart(4, '0')}`,
    );
    this.#stream.write(`${escaped}\n`);
  }
}
