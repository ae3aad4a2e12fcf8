import { isUtf8 } from 'node:buffer';
import { readSync } from 'node:fs';
import { damaged } from '../../protocol/journal.js';

export const NEWLINE = 0x0a;
/** Small, since often one line is all that is wanted. */
const BLOCK = 8_192;

export interface Line {
  bytes: Buffer;
  /** False for a last line with no line feed. */
  ended: boolean;
}

/** The lines in the first `size` bytes of a file, read only as far as they are taken. */
export function* linesForward(fd: number, size: number): Generator<Line> {
  let parts: Buffer[] = [];
  for (let at = 0; at < size; at += BLOCK) {
    let block = readBlock(fd, at, Math.min(BLOCK, size - at));
    for (let end = block.indexOf(NEWLINE); end >= 0; end = block.indexOf(NEWLINE)) {
      yield { bytes: Buffer.concat([...parts, block.subarray(0, end)]), ended: true };
      parts = [];
      block = block.subarray(end + 1);
    }
    if (block.length > 0) parts.push(block);
  }
  if (parts.length > 0) yield { bytes: Buffer.concat(parts), ended: false };
}

/** As {@link linesForward}, last line first. */
export function* linesBackward(fd: number, size: number): Generator<Line> {
  let parts: Buffer[] = [];
  let ended = false;
  for (let at = size; at > 0; at -= BLOCK) {
    let block = readBlock(fd, Math.max(0, at - BLOCK), Math.min(BLOCK, at));
    for (let end = block.lastIndexOf(NEWLINE); end >= 0; end = block.lastIndexOf(NEWLINE)) {
      const bytes = Buffer.concat([block.subarray(end + 1), ...parts]);
      if (ended || bytes.length > 0) yield { bytes, ended };
      ended = true;
      parts = [];
      block = block.subarray(0, end);
    }
    parts.unshift(block);
  }
  if (size > 0) yield { bytes: Buffer.concat(parts), ended };
}

/** Decodes a line, less any byte-order mark and carriage return. Bad bytes are reported, never replaced. */
export function textOf(bytes: Buffer, where: string): string {
  if (!isUtf8(bytes)) throw damaged(where, 'is not valid UTF-8');
  return bytes.toString().trim();
}

/** Whether a last line with no line feed is what a write that was cut short leaves. */
export function isTorn(bytes: Buffer): boolean {
  const text = bytes.toString().trim();
  // No write of ours has a carriage return, so these are many lines with the wrong ending.
  if (text.includes('\r')) return false;
  try {
    JSON.parse(text);
    return false;
  } catch {
    return true;
  }
}

function readBlock(fd: number, position: number, length: number): Buffer {
  const block = Buffer.allocUnsafe(length);
  return block.subarray(0, readSync(fd, block, 0, length, position));
}
