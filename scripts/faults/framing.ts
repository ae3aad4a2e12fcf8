/** One command, reply or protocol line, as it is on the wire. */
export interface Frame {
  bytes: Buffer;
  /** A Redis command and its arguments, or the words of a NATS line and then its payload. */
  words: string[];
}

/** Reads the first frame of `data`. @returns nothing until all of it has come. */
export type Framing = (data: Buffer) => Frame | undefined;

export const readResp: Framing = (data) => {
  const words: string[] = [];
  let at = 0;
  for (let owed = 1; owed > 0; owed--) {
    const end = data.indexOf('\r\n', at);
    if (end < 0) return undefined;
    const type = data.toString('latin1', at, at + 1);
    const size = Number(data.toString('latin1', at + 1, end));
    at = end + 2;
    if ('*~>'.includes(type)) owed += Math.max(0, size);
    else if (type === '%') owed += 2 * size;
    else if ('$=!'.includes(type) && size >= 0) {
      if (data.length < at + size + 2) return undefined;
      words.push(data.toString('utf8', at, at + size));
      at += size + 2;
    }
  }
  return { bytes: data.subarray(0, at), words };
};

export const readNats: Framing = (data) => {
  const end = data.indexOf('\r\n');
  if (end < 0) return undefined;
  const words = data.toString('utf8', 0, end).split(' ');
  if (!/^H?(PUB|MSG)$/.test(words[0] ?? '')) return { bytes: data.subarray(0, end + 2), words };
  const last = end + 2 + Number(words.at(-1));
  if (data.length < last + 2) return undefined;
  return { bytes: data.subarray(0, last + 2), words: [...words, data.toString('utf8', end + 2, last)] };
};

export function respOf(...words: string[]): Buffer {
  const parts = words.map((word) => `$${Buffer.byteLength(word)}\r\n${word}\r\n`);
  return Buffer.from(`*${words.length}\r\n${parts.join('')}`);
}
