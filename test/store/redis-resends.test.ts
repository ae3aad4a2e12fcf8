import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { expect, onTestFinished, test, vi } from 'vitest';
import { callTo, lastText, scriptedEngine, testNeuron } from '../support/engine.js';
import { useServers } from '../support/servers.js';
import { storeFor } from './stores.js';

const servers = useServers();

/** Stands before Redis. It lets the first command that holds `marker` run, and cuts the line in place of its reply. */
async function losingOneReply(marker: string) {
  const state = { sent: 0 };
  const proxy = createServer((client) => {
    const redis = connect(servers.redis.port, '127.0.0.1');
    const cut = () => [client, redis].map((socket) => socket.destroy());
    let losesReply = false;
    client.on('data', (data) => {
      if (data.includes(marker) && state.sent++ === 0) losesReply = true;
      redis.write(data);
    });
    redis.on('data', (data) => (losesReply ? cut() : client.write(data)));
    for (const socket of [client, redis]) socket.on('error', cut).on('close', cut);
  });
  await once(proxy.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => void proxy.close());
  return Object.assign(state, { url: `redis://127.0.0.1:${proxy.address().port}` });
}

test.each(['\nsubmit\r', '\nlease\r', '\nfinish\r', '"type":"tool-start"', '"type":"output"'])(
  'a run acts and records once, though the command with %j runs twice',
  async (marker) => {
    const proxy = await losingOneReply(marker);
    const store = { ...servers.cluster().store, url: proxy.url };
    const { engine } = scriptedEngine([callTo('core/pay'), lastText], { store });
    const pay = vi.fn(() => 'paid');
    await testNeuron(engine, { type: 'core/pay', description: 'Pays', idempotent: false }, pay);

    expect((await engine.run('Pay', { sessionId: 's' })).content).toBe('paid');
    expect(proxy.sent).toBeGreaterThan(1);
    expect(pay).toHaveBeenCalledOnce();
    expect(await engine.tasks.list()).toMatchObject([{ status: 'completed', attempts: 1 }]);
    const { journals } = await storeFor({ store: { ...store, url: servers.redis.url } });
    expect((await journals.read('s')).map(({ type }) => type).join(' ')).toBe(
      'session request plan-result round-result offer-result model-result tool-start tool-result model-result output',
    );
  },
);
