import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { ROOT } from '../support/folders.js';

const { dependencies } = JSON.parse(readFileSync(join(ROOT, 'package.json'), 'utf8'));

/** The dependencies that the files of a folder import for more than their types. */
function importedIn(folder: string, extension: string) {
  const code = readdirSync(join(ROOT, folder), { recursive: true, encoding: 'utf8' })
    .filter((name) => name.endsWith(extension))
    .map((name) => readFileSync(join(ROOT, folder, name), 'utf8'))
    .join('\n')
    .replace(/^import type [^;]*;|typeof import\(.*?\)/gm, '');
  return Object.keys(dependencies).filter((name) =>
    new RegExp(`(from |import\\()['"]${name}['"/]`).test(code),
  );
}

test('the build imports each dependency that the source does, rather than a copy of it', () => {
  const imported = importedIn('src', '.ts');
  expect(imported).toEqual(expect.arrayContaining(['zod', 'yaml', 'unbash']));
  expect(importedIn('dist', '.js')).toEqual(expect.arrayContaining(imported));
});
