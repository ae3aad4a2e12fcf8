import { expect, test } from 'vitest';
import { readNats, readResp, respOf } from '../../scripts/faults/framing.js';

test.each([
  [readResp, respOf('SET', 'é', 'a\r\nb').toString(), ['SET', 'é', 'a\r\nb']],
  [readResp, '*3\r\n:1\r\n$-1\r\n*1\r\n$1\r\nx\r\n', ['x']],
  [readResp, '%1\r\n$1\r\nk\r\n_\r\n', ['k']],
  [readResp, '-OOM no room\r\n', []],
  [readNats, 'PING\r\n', ['PING']],
  [readNats, 'PUB a.b _INBOX.1 4\r\na\r\nb\r\n', ['PUB', 'a.b', '_INBOX.1', '4', 'a\r\nb']],
])('a message is read only once it is whole, and without the next (%#)', (read, text, words) => {
  const bytes = Buffer.from(text);
  for (let length = 0; length < bytes.length; length++)
    expect(read(bytes.subarray(0, length))).toBeUndefined();
  expect(read(Buffer.concat([bytes, bytes]))).toEqual({ bytes, words });
});
