import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { GanglionError } from 'ganglion';
import { expect, test } from 'vitest';
import { isErrorCode } from '../../src/protocol/errors.js';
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

test('toUserFacing leaves out all that is meant for developers', () => {
  const error = new GanglionError('TOOL_FAILED', 'secret', { cause: 'secret', details: { path: 'secret' } });
  expect(error.toUserFacing()).toEqual({
    code: 'TOOL_FAILED',
    userMessage: error.userMessage,
    retryable: true,
  });
});
