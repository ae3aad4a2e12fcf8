import { Neuron } from 'ganglion/neuron';
import { IpcTransport } from 'ganglion/neuron/ipc';
import { NatsTransport } from 'ganglion/neuron/nats';
import { ManualClock } from 'ganglion/testing';
import { SignJWT } from 'jose';
import { describe, expect, onTestFinished, test } from 'vitest';
import { withAuthority } from '../../src/cli/authority.js';
import { deferred } from '../../src/util/waiting.js';
import { supervisorOf } from '../paths/internals.js';
import { scratchFolder } from '../support/folders.js';
import { useServers } from '../support/servers.js';
import { openStream, PATIENCE, testGateway } from './wire.js';

const servers = useServers();
const ann = { userId: 'ann' };
const own = (userId) => [{ type: `user/${userId}/x`, scope: { onBehalfOf: userId }, description: 'Does x' }];
const twoNodes = (config = {}) => {
  const shared = { ...servers.cluster(), ...config };
  return Promise.all([testGateway(shared), testGateway(shared)]);
};

describe('revoking a token', () => {
  test('ends its streams on another node, registered or not, and frees their places and ids', async () => {
    const [a, b] = await twoNodes({ gateway: { maxNeurons: 4 } });
    const token = await a.engine.issueToken(ann);
    const [idle, busy] = [await openStream(a.url, token, 'idle'), await openStream(a.url, token, 'busy')];
    await busy.register(own('ann'));
    expect((await a.open(ann)).response.status).toBe(429);
    expect((await a.open({ userId: 'bo' }, 'busy')).response.status).toBe(403);

    await b.engine.revokeToken(token);
    await Promise.all([idle.ended, busy.ended]);
    for (const { frames } of [idle, busy]) expect(frames('disconnect')).toMatchObject([{ reconnect: false }]);
    expect((await a.open(ann)).response.status).toBe(200);
    await a.join(own('bo'), { identity: { userId: 'bo' }, neuronId: 'busy' });
  });

  test('leaves an id that a newer token has registered since', async () => {
    const { engine, join, open } = await testGateway();
    const old = await join(own('ann'), { identity: ann, neuronId: 'n' });
    const current = await join(own('ann'), { identity: ann, neuronId: 'n' });
    await engine.revokeToken(old.token);
    expect((await open({ userId: 'bo' }, 'n')).response.status).toBe(403);
    expect((await current.heartbeat()).status).toBe(200);
  });

  test('is noticed with no notice, as when the command line does it', async () => {
    const clock = new ManualClock();
    const { engine, open } = await testGateway({ clock, dataDir: scratchFolder() });
    const stream = await open(ann);
    await clock.advance(2_000);
    await withAuthority((await supervisorOf(engine)).host.config, ({ tokens }) =>
      tokens.revoke(stream.token),
    );
    await clock.advance(2_000);
    expect(await stream.frame('disconnect')).toMatchObject({ reconnect: false });
  });
});

describe('a token that expires', () => {
  const transports = {
    HTTP: ({ url }, options) => ({ gatewayUrl: url, initialReconnectDelayMs: 1, ...options }),
    NATS: (_, options, { url, prefix }) => ({
      transport: new NatsTransport({ servers: url, prefix, initialReconnectDelayMs: 1, ...options }),
    }),
    IPC: ({ engine }, { auth, neuronId }) => ({
      transport: new IpcTransport({ bridge: engine.neuronBridge({ auth }), neuronId }),
    }),
  };

  test.each(Object.keys(transports))(
    'has a neuron on %s come back with a fresh one, and keep its task',
    async (name) => {
      const clock = new ManualClock();
      const bus = name === 'NATS' ? servers.cluster().bus : undefined;
      const gateway = await testGateway({ clock, bus });
      const { engine } = gateway;
      const auth = () => engine.issueToken({ service: true, expiresInMs: 5_000 });
      const neuron = new Neuron({
        neuronId: 'n',
        ...transports[name](gateway, { neuronId: 'n', auth }, bus),
      });
      onTestFinished(() => neuron.stop({ drain: false }));
      const [started, finish, back] = [deferred(), deferred(), deferred()];
      neuron.handle({ type: 'core/x', scope: 'any', concurrency: 1, idempotent: false }, () => {
        started.resolve();
        return finish.promise;
      });
      await neuron.start();
      const taskId = await engine.tasks.submit('core/x');
      await started.promise;

      neuron.on('connection:registered', back.resolve);
      await clock.skip(6_000);
      await back.promise;
      finish.resolve('done');
      expect(await engine.tasks.result(taskId)).toBe('done');
      expect(await engine.tasks.get(taskId)).toMatchObject({ attempts: 1 });
      expect(await engine.tasks.run('core/x')).toBe('done');
    },
  );

  test('ends a stream that never registered and a wait, but keeps the neuron id', async () => {
    const clock = new ManualClock();
    const { engine, url, join, open } = await testGateway({ clock });
    const identity = { ...ann, uses: ['neuron', 'tasks'], expiresInMs: 5_000 };
    const [neuron, idle] = [await join(own('ann'), { identity }), await open(identity)];
    const waiting = await fetch(`${url}/v1/tasks`, {
      method: 'POST',
      headers: { authorization: `Bearer ${idle.token}`, 'content-type': 'application/json' },
      body: JSON.stringify({ type: 'nobody/serves', stream: true }),
    });
    await clock.skip(6_000);
    await Promise.all([neuron.ended, idle.ended]);
    for (const { frames } of [neuron, idle])
      expect(frames('disconnect')).toMatchObject([{ reconnect: true }]);
    expect(await waiting.text()).toMatch(/UNAUTHORIZED.*expired/);
    expect(await engine.neurons()).toEqual([]);
    expect((await open({ userId: 'bo' }, neuron.neuronId)).response.status).toBe(403);
  });
});

describe('forgetting a user', () => {
  test("ends their connections on every node, leaves nothing that names them, and spares a namesake's", async () => {
    const [a, b] = await twoNodes();
    const user = { userId: 'erased-7', orgId: 'acme' };
    const theirs = [
      await a.join(own('erased-7'), { identity: user }),
      await b.join(own('erased-7'), { identity: { ...user, desktop: true } }),
      await a.open(user),
    ];
    const spared = [await a.join(own('bo'), { identity: { userId: 'bo', orgId: 'acme' } })];
    const namesakes = [{ userId: 'erased-7' }, { userId: 'erased-7', orgId: 'other' }];
    const tokens = await Promise.all(namesakes.map((who) => a.engine.issueToken(who)));

    await b.engine.forget(user);
    await Promise.all(theirs.map(({ ended }) => ended));
    const { store } = (await supervisorOf(a.engine)).host;
    const tables = ['neurons', 'neuron-owners', 'neuron-streams', 'recent-tools', 'revoked-users'];
    const stored = JSON.stringify(await Promise.all(tables.map((name) => store.table(name).entries())));
    expect(stored).toContain('user/bo/x');
    expect(stored).not.toContain('erased-7');
    for (const neuron of theirs) expect((await neuron.heartbeat()).status).toBe(401);
    for (const neuron of spared) expect((await neuron.heartbeat()).status).toBe(200);
    for (const token of tokens) expect((await openStream(a.url, token, 'n')).response.status).toBe(200);
    await expect.poll(async () => (await a.engine.neurons()).length, PATIENCE).toBe(1);
  });

  test('parts their tokens at that instant, each time', async () => {
    const secret = 'a secret of the test, which is long enough';
    const clock = new ManualClock(Math.floor(Date.now() / 1000) * 1000);
    const { engine, url } = await testGateway({ clock, gateway: { secret } });
    const statuses = (...tokens) =>
      Promise.all(tokens.map(async (token) => (await openStream(url, token, 'n')).response.status));
    const foreign = (iat) =>
      new SignJWT({ sub: 'ann', aud: 'ganglion', iat })
        .setProtectedHeader({ alg: 'HS256' })
        .setExpirationTime('1h')
        .sign(Buffer.from(secret));
    const second = clock.now() / 1000;

    const before = await engine.issueToken(ann);
    await engine.forget(ann);
    const after = await engine.issueToken(ann);
    expect(await statuses(before, after)).toEqual([401, 200]);
    expect(await statuses(await foreign(), await foreign(second), await foreign(second + 1))).toEqual([
      401, 401, 200,
    ]);
    await engine.forget(ann);
    expect(await statuses(after, await engine.issueToken(ann))).toEqual([401, 200]);
  });
});
