import { defineTool } from 'ganglion';
import { describe, expect, test } from 'vitest';
import { z } from 'zod';
import { deferred } from '../../src/util/waiting.js';
import { callTo, collect, lastText, scriptedEngine, testNeuron } from '../support/engine.js';

const NAME = 'core/t';

describe.each(['local', 'neuron'])('a generator tool, %s', (where) => {
  async function withTool(execute, timeout = 30_000) {
    const rig = scriptedEngine([callTo(NAME), 'Done.'], { runtime: { defaultTaskTimeoutMs: timeout } });
    const fields = { description: 'A tool', idempotent: false };
    if (where === 'neuron') await testNeuron(rig.engine, { type: NAME, ...fields }, execute);
    else
      await rig.engine.registry.register(
        defineTool({ name: NAME, ...fields, input: z.object({}), timeout, execute }),
      );
    return rig;
  }

  test('reports each yield as progress, and the last is its result', async () => {
    const { engine, model } = await withTool(async function* () {
      yield 'Reading';
      yield { percent: 50, message: 'Half' };
      yield { rows: 2 };
    });
    const chunks = await collect(engine.runStream('Go'));
    expect(chunks.filter(({ type, tool }) => type === 'progress' && tool === NAME)).toMatchObject([
      { message: 'Reading' },
      { percent: 50, message: 'Half' },
      { data: { rows: 2 } },
    ]);
    expect(lastText(model.requests[1])).toBe('{"rows":2}');
  });

  test.each([
    [
      'what it returns',
      function* () {
        yield 'Working';
        return 'Sent';
      },
    ],
    [
      'a promise that it yields',
      function* () {
        yield Promise.resolve('Sent');
      },
    ],
    [
      'the last value of an async iterable',
      () => ({
        async *[Symbol.asyncIterator]() {
          yield 'Sent';
        },
      }),
    ],
  ])('its result is %s', async (_, execute) => {
    const { engine, model } = await withTool(execute);
    await engine.run('Go');
    expect(lastText(model.requests[1])).toBe('Sent');
  });

  test('fails if it throws after a yield', async () => {
    const { engine, model } = await withTool(async function* () {
      yield 'Sent';
      throw new Error('The line dropped');
    });
    expect((await engine.run('Go')).metadata.toolCalls).toMatchObject([{ success: false }]);
    expect(lastText(model.requests[1])).toContain('The line dropped');
  });

  test.each(['cancellation', 'timeout'])('is closed by %s, even if it never waits', async (ending) => {
    const closed = deferred();
    const controller = new AbortController();
    const execute = function* () {
      try {
        if (ending === 'cancellation') controller.abort();
        for (;;) yield 'Still going';
      } finally {
        closed.resolve();
      }
    };
    const { engine } = await withTool(execute, ending === 'timeout' ? 1_000 : undefined);
    const output = await engine.run('Go', { signal: controller.signal }).catch(() => undefined);
    await closed.promise;
    expect(output?.metadata.toolCalls.filter(({ success }) => success) ?? []).toEqual([]);
  });
});
