import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { scratchFolder } from '../support/folders.js';
import { dialects, modelServer } from '../support/model-server.js';
import { CLI, runCli } from '../support/processes.js';

test('run streams the answer to stdout, with no control characters', async () => {
  const server = await modelServer([dialects.openai.text('Hello ', '\u001b[2Jthere')]);
  const env = { OPENAI_API_KEY: 'key', OPENAI_BASE_URL: server.url };
  const result = await runCli(['run', 'Hi', '--model', 'small'], { cwd: scratchFolder(), env });
  expect(result).toEqual({ code: 0, stdout: 'Hello \uFFFD[2Jthere\n', stderr: '' });
  expect(server.requests[0].body.model).toBe('small');
});

test('run reads ganglion.config.ts, and a session lasts between runs', async () => {
  const cwd = scratchFolder();
  const config = `import { MockProviderAdapter } from 'ganglion/testing';
    const count = (request: { messages: unknown[] }) => String(request.messages.length);
    export default { providers: { mock: new MockProviderAdapter([count]) } };`;
  writeFileSync(join(cwd, 'ganglion.config.ts'), config);
  expect((await runCli(['run', 'Hi', '--session', 's'], { cwd })).stdout).toBe('1\n');
  expect((await runCli(['run', 'Hi', '--session', 's'], { cwd })).stdout).toBe('3\n');
});

test('run without a key fails and names the variable', async () => {
  const { code, stderr } = await runCli(['run', 'Hi'], { cwd: scratchFolder() });
  expect([code, stderr]).toEqual([1, expect.stringContaining('OPENAI_API_KEY')]);
});

test('run ends without a stack trace when its reader has left', async () => {
  const child = spawn(process.execPath, [CLI, 'run', 'Hi', '--provider', 'mock'], { cwd: scratchFolder() });
  child.stdout.destroy();
  const [stderr] = await Promise.all([child.stderr.toArray(), once(child, 'close')]);
  expect(stderr.join('')).not.toContain('EPIPE');
});
