import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { runInNewContext } from 'node:vm';
import { GanglionError } from 'ganglion';
import { expect, test } from 'vitest';
import { isErrorCode, messageOf } from '../../src/protocol/errors.js';
import { ROOT } from '../support/folders.js';

const source = readFileSync(join(ROOT, 'src/protocol/errors.ts'), 'utf8');
const codes = source.match(/\b[A-Z_]+(?=: \[)/g).filter(isErrorCode);

test('every code tells an end user what happened and what to do, with no internal term', () => {
  expect(codes.length).toBeGreaterThan(50);
  for (const code of codes) {
    const { userMessage } = new GanglionError(code, 'for developers');
    expect(userMessage.length, code).toBeGreaterThanOrEqual(30);
    expect(userMessage, code).toMatch(/\. [A-Z].*\.$/);
    expect(userMessage, code).not.toMatch(
      /phase|sub-?flow|descriptor|capabilit|neuron|lease\b(?<!please)|[a-z]-[a-z]|_/i,
    );
  }
});

test.each([
  [new TypeError(), 'TypeError'],
  [runInNewContext('new Error("from a sandbox")'), 'from a sandbox'],
  [Object.assign(new Error(), { message: { status: 502 } }), '{"status":502}'],
  [{ status: 502 }, '{"status":502}'],
  [{ toJSON() {} }, '[object Object]'],
  [null, 'null'],
])('whatever is thrown has a message that is text: %#', (thrown, message) => {
  expect(messageOf(thrown)).toBe(message);
});

test('toUserFacing leaves out all that is meant for developers', () => {
  const error = new GanglionError('TOOL_FAILED', 'secret', { cause: 'secret', details: { path: 'secret' } });
  expect(error.toUserFacing()).toEqual({
    code: 'TOOL_FAILED',
    userMessage: error.userMessage,
    retryable: true,
  });
});
