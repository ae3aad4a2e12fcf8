import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import { FileBackend } from 'ganglion/tools';
import { expect, test } from 'vitest';
import { endOf, excerptOf, startOf } from '../../src/protocol/text.js';
import { BoundedOutput } from '../../src/tools/terminal/output.js';
import { testEngine, testNeuron } from '../support/engine.js';
import { scratchFolder } from '../support/folders.js';

const BROKEN = /\p{Cs}|\uFFFD/u;

test('no cut, by characters or by bytes, leaves part of a character', () => {
  const texts = fc.string({ unit: fc.constantFrom('a', 'é', '字', '😀') });
  fc.assert(
    fc.property(texts, fc.nat(12), fc.nat(12), (text, from, length) => {
      const [start, end] = [startOf(text, length), endOf(text, length)];
      const output = new BoundedOutput(length + 1);
      output.add(Buffer.from(text));
      expect([start, end, excerptOf(text, from, length), output].join('|')).not.toMatch(BROKEN);
      expect(text.startsWith(start) && text.endsWith(end)).toBe(true);
      for (const part of [start, end]) expect([0, 1]).toContain(Math.min(length, text.length) - part.length);
    }),
  );
});

test('a long line is read and searched in whole characters', async () => {
  const workspaceRoot = scratchFolder();
  writeFileSync(join(workspaceRoot, 'a.txt'), `a${'😀'.repeat(12_000)}-needle${'😀'.repeat(500)}`);
  const files = new FileBackend({ workspaceRoot });
  expect(await files.read('a.txt', { withLineNumbers: false })).toMatchObject({
    content: `a${'😀'.repeat(11_999)}… [1009 more characters]`,
  });
  const [found] = (await files.search('needle')).results;
  expect(found.text).toMatch(/…(?:😀)+-needle(?:😀)+…$/u);
});

test("a neuron's long failure is cut between characters", async () => {
  const engine = testEngine();
  await testNeuron(engine, { type: 'core/t' }, (_, { fail }) => fail(`a${'😀'.repeat(2_000)}`));
  await expect(engine.tasks.run('core/t', {})).rejects.toThrow(/failed: a😀{999}$/u);
});
