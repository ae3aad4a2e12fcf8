import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { configKeys } from '../support/config-keys.js';
import { ROOT } from '../support/folders.js';
import { CONSTANTS } from './limit-constants.js';

const UNITS = { s: 1e3, min: 6e4, day: 864e5, days: 864e5, KiB: 2 ** 10, MiB: 2 ** 20 };
const NAMES_A_LIMIT =
  /^(?!.*\.(phaseTimeouts|shortTaskRoute)\.).*(\.max|Limit$|Timeout|\.timeoutMs|etentionMs|TtlMs)/;

const read = (path) => readFileSync(join(ROOT, path), 'utf8');
const page = read('docs/limits.md');
const rows = [...page.matchAll(/^\| (.+?) \| (.+?) \| (.+?) \| .+ \|$/gm)].map(
  ([, label, value, setting]) => {
    const [, digits, unit] = /^(\d+(?:,\d{3})*) ?(\w*)/.exec(value) ?? [];
    const amount = digits && Number(digits.replaceAll(',', '')) * (UNITS[unit] ?? 1);
    return { label, amount, key: /^`(\w+\.\S+)`$/.exec(setting)?.[1] };
  },
);

/** The value of a constant that is a product of numbers and powers. */
function constantAt(place) {
  const [file, name] = place.split(' ');
  const [, expression = ''] = new RegExp(`const ${name} = (.+);`).exec(read(`src/${file}.ts`)) ?? [];
  const factors = expression.replaceAll('_', '').split(' * ');
  return factors
    .map((factor) => factor.split(' ** ').map(Number))
    .reduce((product, [base, power = 1]) => product * base ** power, 1);
}

test('the limits page has each setting that is a limit, with its default, and none that does not exist', () => {
  const listed = Object.fromEntries(rows.filter(({ key }) => key).map(({ key, amount }) => [key, amount]));
  const wanted = configKeys().filter(
    ({ key, schema }) => key in listed || (/number|integer/.test(schema.type) && NAMES_A_LIMIT.test(key)),
  );
  expect(listed).toStrictEqual(Object.fromEntries(wanted.map(({ key, schema }) => [key, schema.default])));
});

test('its fixed values are those of the source', () => {
  const each = (amountOf) =>
    Object.entries(CONSTANTS).map(([label, place]) => `${label}: ${amountOf(label, place)}`);
  expect(each((label) => rows.find((row) => row.label === label)?.amount)).toEqual(
    each((_, place) => constantAt(place)),
  );
});

test('its error codes exist', () => {
  const errors = read('src/protocol/errors.ts');
  expect(page.match(/(?<=`)[A-Z_]{5,}(?=`)/g).filter((code) => !errors.includes(`  ${code}:`))).toEqual([]);
});
