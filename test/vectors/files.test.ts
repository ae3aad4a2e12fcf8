import { appendFileSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { Copies } from '../../src/store/vectors/copies.js';
import { LocalFsVectorStore } from '../../src/store/vectors/local-fs.js';
import { scratchFolder } from '../support/folders.js';
import { runCommand } from '../support/processes.js';

function folder() {
  const path = scratchFolder();
  const open = () => new LocalFsVectorStore({ path });
  return {
    path,
    file: join(path, 'i.jsonl'),
    put: (id) => open().upsert('i', [{ id, vector: [1, 0] }]),
    ids: async () => (await open().search('i', [1, 0], 999)).map(({ id }) => id),
  };
}

test('processes that write and compact at once lose nothing', async () => {
  const { path, file, ids } = folder();
  const write = (name) => runCommand(process.execPath, ['test/vectors/writer.mjs', path, name]);
  expect(await Promise.all(['a', 'b', 'c'].map(write))).toMatchObject(Array(3).fill({ code: 0 }));
  expect(await ids()).toHaveLength(310);
  expect(readFileSync(file, 'utf8').match(/"id"/g).length).toBeLessThanOrEqual(720);
}, 60_000);

test('a write that a crash cut short harms neither earlier nor later ones', async () => {
  const { file, put, ids } = folder();
  await put('a');
  appendFileSync(file, '{"put":[{"id":"torn');
  expect(await ids()).toEqual(['a']);
  await put('b');
  expect(await ids()).toEqual(['a', 'b']);
});

test.each([
  ['{"version":99}\n', 'STORE_TOO_NEW', 1],
  ['{"version":1,"generation":"g"}\n{"put":[{"id":"a","vector":"AA=="}]}\n', 'STORE_CORRUPT', 2],
])('refuses %j and leaves it untouched', async (content, code, line) => {
  const { file, put } = folder();
  writeFileSync(file, content);
  await expect(put('a')).rejects.toMatchObject({ code, message: expect.stringContaining(`${file}:${line}`) });
  expect(readFileSync(file, 'utf8')).toBe(content);
});

test('beyond their budget, the copies used longest ago are dropped', async () => {
  const loads = [];
  const copies = new Copies((name) => {
    loads.push(name);
    return { index: { bytes: 40 } };
  }, 100);
  for (const name of 'abacab') await copies.use(name, () => {});
  expect(loads.join('')).toBe('abcb');
});
