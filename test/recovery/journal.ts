import { cpSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileNameFor } from '../../src/store/local/files.js';
import { scratchFolder } from '../support/folders.js';

export const IDS = { sessionId: 's', requestId: 'r' };

const pathIn = (dataDir) => join(dataDir, 'sessions', `${fileNameFor(IDS.sessionId)}.jsonl`);

export const journalIn = (dataDir) =>
  readFileSync(pathIn(dataDir), 'utf8')
    .split('\n')
    .filter(Boolean)
    .map((line) => JSON.parse(line));

/** A copy of a store with `records` for its journal, as a crash after the last of them would leave it. */
export function storeWith(dataDir, records) {
  const copy = scratchFolder();
  cpSync(dataDir, copy, { recursive: true });
  writeFileSync(pathIn(copy), records.map((record) => `${JSON.stringify(record)}\n`).join(''));
  return copy;
}
