import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { collect, shownText, testEngine } from './support/engine.js';
import { ROOT, scratchFolder } from './support/folders.js';
import { dialects, modelServer } from './support/model-server.js';
import { runCommand, startProgram } from './support/processes.js';
import { useServers } from './support/servers.js';

const servers = useServers();

describe.each(Object.entries(dialects))('through the %s SDK', (_, dialect) => {
  test('a second neuron finishes the task of one that is killed', async () => {
    const model = await modelServer([
      (body) => dialect.call(dialect.toolNames(body)[0], { a: 2, b: 3 }),
      (body) => dialect.text('Result: ', dialect.lastResult(body)),
    ]);
    const cluster = servers.cluster();
    const engine = testEngine({
      ...cluster,
      providers: dialect.settings(model.url),
      gateway: { leaseTtlMs: 1500 },
    });
    const worker = { bus: cluster.bus, token: await engine.issueToken({ service: true }) };
    const first = startProgram('adder.mjs', { ...worker, neuronId: 'first', hang: true });
    await expect.poll(() => first.messages).toContain('ready');

    const running = collect(engine.runStream('Add 2 and 3'));
    await expect.poll(() => first.messages).toContain('working');
    await first.kill();
    startProgram('adder.mjs', { ...worker, neuronId: 'second' });

    const chunks = await running;
    expect(shownText(chunks)).toBe('Result: {"sum":5,"by":"second","attempt":2}');
    expect(chunks.at(-1).output).toMatchObject({
      status: 'success',
      metadata: {
        toolCalls: [{ name: 'core/add', success: true }],
        tokenUsage: { input: 60, output: 10, total: 70 },
      },
    });
  });
});

test.each([
  ['embedded', () => ({ dataDir: scratchFolder() })],
  ['on NATS and Redis', servers.cluster],
])('the process exits by itself after dispose(), %s', async (_, settings) => {
  const program = startProgram('run-and-dispose.mjs', settings());
  expect(await program.exited).toEqual([0, null]);
  expect(program.messages).toEqual([['success', 'ENGINE_STOPPED']]);
});

test.each([[[]], [['--cluster']]])('npm start %j answers from the real files', async (flags) => {
  const { code, stdout } = await runCommand('npm', ['start', '--silent', '--', ...flags]);
  const files = readdirSync(join(ROOT, 'src/machines'), { withFileTypes: true }).filter((entry) =>
    entry.isFile(),
  );
  expect(stdout.split('\n')[0]).toContain('scripted model');
  expect(stdout).toContain(`src/machines has ${files.length} files`);
  expect(code).toBe(0);
});
