import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { ROOT } from '../support/folders.js';

const textsOf = (folder: string, ending: string) =>
  readdirSync(join(ROOT, folder), { recursive: true })
    .filter((file) => file.endsWith(ending))
    .map((file) => readFileSync(join(ROOT, folder, file), 'utf8'));

test('the built code holds every Lua script, and reads none from a file', () => {
  const built = textsOf('dist', '.js').join('\n');
  const headings = textsOf('src', '.lua').map((script) => script.slice(0, script.indexOf('\n')).trim());
  expect(headings.length).toBeGreaterThanOrEqual(5);
  expect(headings.filter((heading) => !built.includes(heading))).toEqual([]);
  expect(built.match(/\w+\.lua['"]/g)).toBeNull();
});

test('no Lua is written inside TypeScript, where the linter would miss it', () => {
  expect(textsOf('src', '.ts').filter((source) => /\bredis\.p?call\(/.test(source))).toEqual([]);
});
