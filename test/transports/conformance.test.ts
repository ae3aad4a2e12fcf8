import { describe, expect, test } from 'vitest';
import { testEngine } from '../support/engine.js';
import { startProgram } from '../support/processes.js';
import { useServers } from '../support/servers.js';

const servers = useServers();
const neuronId = 'eu.worker *> é/1?&';
const launch = (address) => startProgram('../transports/neuron.mjs', { neuronId, ...address });

function serveBridge(bridge, child) {
  const send = (message) => child.send(message, () => {});
  child.on('message', async ({ call, method, args }) => {
    if (!method) return;
    try {
      const value = await bridge[method](...args);
      if (method === 'attach') bridge.subscribe(value.channel, (frame) => send({ ...value, frame }));
      send({ call, value });
    } catch (error) {
      send({ call, error: `Error invoking remote method: ${error}` });
    }
  });
}

const transports = {
  HTTP: async (engine, token) => launch({ token, gatewayUrl: (await engine.listen({ port: 0 })).url }),
  NATS: async (_engine, token, { url, prefix }) => launch({ token, servers: url, prefix }),
  async IPC(engine, token) {
    const program = launch({});
    serveBridge(engine.neuronBridge({ auth: () => token }), program.child);
    return program;
  },
};

describe.each(Object.keys(transports))('a neuron process on %s', (name) => {
  async function connect(tokenOf = (engine) => engine.issueToken({ service: true })) {
    const bus = name === 'NATS' ? servers.cluster().bus : undefined;
    const engine = testEngine({ bus });
    await engine.start();
    const token = await tokenOf(engine);
    const { child, messages } = await transports[name](engine, token, bus);
    return { engine, token, child, messages };
  }

  test('carries results, progress, failures and cancellation, and leaves when stopped', async () => {
    const { engine, child, messages } = await connect();
    const inputs = [null, 0, '', 'a\n\ndata: b\r\u2028 \ud800', { nested: [{ a: false }] }];
    expect(await Promise.all(inputs.map((input) => engine.tasks.run('core/echo', input)))).toEqual(inputs);

    const percents = [];
    const onProgress = ({ percent }) => percents.push(percent);
    expect(await engine.tasks.run('core/count', {}, { onProgress })).toBe('counted');
    expect(percents).toEqual([25, 50, 75]);

    await expect(engine.tasks.run('core/fail', {})).rejects.toThrow('no such account');

    const cancel = new AbortController();
    const waiting = engine.tasks.run('core/wait', {}, { signal: cancel.signal });
    await expect.poll(() => messages).toContain('waiting');
    cancel.abort();
    await expect(waiting).rejects.toThrow();
    await expect.poll(() => messages).toContain('AbortError');

    expect(await engine.neurons()).toMatchObject([{ neuronId }]);
    child.send('stop');
    await expect.poll(() => engine.neurons()).toEqual([]);
  });

  test('carries 17 MiB each way, and disconnects when the token is revoked', async () => {
    const { engine, token, messages } = await connect();
    // Seven bytes a turn, so that parts and chunks end inside characters.
    const text = 'abcd€'.repeat(Math.ceil((17 * 2 ** 20) / 7));
    expect((await engine.tasks.run('core/echo', text)) === text).toBe(true);
    await engine.revokeToken(token);
    await expect.poll(() => messages.includes('closed')).toBe(true);
  });

  test.each([
    ['FORBIDDEN', 'core/echo', (engine) => engine.issueToken({ userId: 'alice' })],
    ['UNAUTHORIZED', 'token', () => 'not-a-token'],
  ])('is refused with %s', async (code, mention, tokenOf) => {
    const { engine, messages } = await connect(tokenOf);
    await expect.poll(() => messages).toContainEqual({ code, message: expect.stringContaining(mention) });
    expect(await engine.neurons()).toEqual([]);
  });
});
