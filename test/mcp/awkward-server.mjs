// A stdio server that does, on request, what real ones do now and then. Flags: --mute, --stubborn, --pids=FILE.
import { spawn } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import { createInterface } from 'node:readline';

const flag = (name) => process.argv.find((argument) => argument.startsWith(`--${name}`));
const send = (message) => process.stdout.write(`${JSON.stringify({ jsonrpc: '2.0', ...message })}\n`);
const text = (value) => ({ content: [{ type: 'text', text: String(value) }] });
const tool = (name, more) => ({ name, inputSchema: { type: 'object' }, ...more });

if (flag('stubborn')) {
  process.on('SIGTERM', () => {});
  setInterval(() => {}, 1_000);
}
if (flag('pids')) {
  const child = spawn('sleep', ['300'], { stdio: 'inherit' });
  child.unref();
  writeFileSync(flag('pids').slice('--pids='.length), JSON.stringify([process.pid, child.pid]));
}

const cancelled = [];
const calls = {
  pid: () => text(process.pid),
  env: ({ name }) => text(process.env[name]),
  cwd: () => text(process.cwd()),
  flood: () => new Promise((done) => process.stderr.write('x'.repeat(2 ** 21), () => done(text('drained')))),
  fail: () => ({ ...text('no such row'), isError: true }),
  crash: () => new Promise(() => process.stderr.write('out of \x1b[31mmemory', () => process.exit(3))),
  hang: (_, progress) => new Promise(() => progress(0)),
  tick: ({ steps }, progress) =>
    new Promise((done) => {
      let step = 0;
      const timer = setInterval(() => {
        if (++step < steps) return progress(step, steps);
        clearInterval(timer);
        done(text('ticked'));
      }, 20).unref();
    }),
  cancelled: () => text(cancelled.length),
  structured: () => ({ content: [], structuredContent: { rows: 2 } }),
  swap() {
    tools = [...tools.filter(({ name }) => name !== 'swap'), tool('swapped')];
    send({ method: 'notifications/tools/list_changed' });
    return text('done');
  },
};

let tools = [
  ...Object.keys(calls).map((name) => tool(name)),
  tool('modern', {
    inputSchema: {
      $schema: 'https://json-schema.org/draft/2020-12/schema',
      type: 'object',
      properties: { n: { type: 'integer', format: 'uint', 'x-unit': 'rows' } },
    },
    outputSchema: { type: 'object', properties: { a: { $ref: '#/nowhere' } } },
  }),
  { name: 'no schema.v2' },
  ...(flag('broken') ? [tool('broken', { inputSchema: { $ref: '#/nowhere' } }), { name: 7 }] : []),
];

console.log('A banner that is not JSON');
for await (const line of createInterface({ input: process.stdin })) {
  if (flag('mute')) continue;
  const { id, method, params = {} } = JSON.parse(line);
  if (method === 'initialize') {
    const serverInfo = { name: 'awkward', version: '1' };
    send({
      id,
      result: { protocolVersion: params.protocolVersion, capabilities: { tools: {} }, serverInfo },
    });
  } else if (method === 'tools/list') {
    const from = Number(params.cursor ?? 0);
    const nextCursor = from + 4 < tools.length ? String(from + 4) : undefined;
    send({ id, result: { tools: tools.slice(from, from + 4), nextCursor } });
  } else if (method === 'tools/call') {
    const progress = (progress, total) =>
      send({ method: 'notifications/progress', params: { ...params._meta, progress, total } });
    const result = calls[params.name]?.(params.arguments, progress) ?? text(params.name);
    Promise.resolve(result).then((result) => send({ id, result }));
  } else if (method === 'notifications/cancelled') cancelled.push(params.requestId);
}
