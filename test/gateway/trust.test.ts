import { once } from 'node:events';
import { createServer } from 'node:http';
import { exportJWK, generateKeyPair, SignJWT, UnsecuredJWT } from 'jose';
import { describe, expect, onTestFinished, test } from 'vitest';
import { openStream, post, statusesOf, testGateway } from './wire.js';

const ann = { onBehalfOf: 'ann' };

describe('tokens', () => {
  test('no route answers without a good token', async () => {
    const secret = 'a secret of the test, long enough';
    const { engine, url } = await testGateway({ gateway: { secret } });
    const sign = (claims, key = secret) =>
      new SignJWT({ service: true, aud: 'ganglion', ...claims })
        .setProtectedHeader({ alg: 'HS256' })
        .sign(Buffer.from(key));
    const status = async (token) => (await openStream(url, token, 'n')).response.status;
    expect((await fetch(`${url}/neuron/events?neuronId=n`)).status).toBe(401);
    for (const type of ['register', 'update-capability', 'heartbeat', 'ack', 'nack', 'progress'])
      expect(await post(url, undefined, type, {})).toMatchObject({ status: 401, code: 'UNAUTHORIZED' });
    const bad = [
      'nonsense',
      new UnsecuredJWT({ service: true, aud: 'ganglion' }).encode(),
      await sign({}, 'another key'),
      await sign({ exp: 1 }),
      await sign({ aud: 'other' }),
      await sign({ service: false }),
    ];
    for (const token of bad) expect(await status(token)).toBe(401);
    expect(await status(await engine.issueToken({ service: true, uses: ['admin'] }))).toBe(403);
    expect(await status(await sign({}))).toBe(200);
  });

  test("an identity provider's tokens are checked against its JWKS, and its outage is no 401", async () => {
    const [keys, strangers] = await Promise.all([generateKeyPair('ES256'), generateKeyPair('ES256')]);
    const jwks = JSON.stringify({ keys: [await exportJWK(keys.publicKey)] });
    let up = false;
    const server = createServer((_, response) =>
      response.writeHead(up ? 200 : 500, { connection: 'close' }).end(jwks),
    );
    await once(server.listen(0, '127.0.0.1'), 'listening');
    onTestFinished(() => void server.close());
    const { engine, url, join } = await testGateway({
      gateway: { jwksUrl: `http://127.0.0.1:${server.address().port}`, issuer: 'idp' },
    });
    const sign = (iss, { privateKey }, expiry = { exp: Date.now() / 1000 + 600 }) =>
      new SignJWT({ sub: 'ann', aud: 'ganglion', iss, ...expiry })
        .setProtectedHeader({ alg: 'ES256' })
        .sign(privateKey);
    const token = await sign('idp', keys);
    expect((await openStream(url, token, 'n')).response.status).toBe(503);
    up = true;
    for (const bad of [await sign('other', keys), await sign('idp', strangers), await sign('idp', keys, {})])
      expect((await openStream(url, bad, 'n')).response.status).toBe(401);
    const neuron = await openStream(url, token, 'n');
    expect((await neuron.register([{ type: 'user/ann/x', scope: ann }])).status).toBe(200);
    await join();
    await engine.revokeToken(token);
    expect(await neuron.frame('disconnect')).toMatchObject({ reconnect: false });
  });
});

test.each([
  [{ service: true }, 'core/x', 'any', 200],
  [{ userId: 'ann', allow: ['*'] }, 'core/x', 'any', 403],
  [{ service: true, userId: 'ann' }, 'core/x', ann, 403],
  [{ userId: 'ann', desktop: true }, 'desktop/x', ann, 200],
  [{ userId: 'ann', desktop: true }, 'desktop/x', 'any', 403],
  [{ userId: 'bo', desktop: true }, 'desktop/x', ann, 403],
  [{ userId: 'ann' }, 'desktop/x', ann, 403],
  [{ orgId: 'acme' }, 'org/acme/x', 'any', 200],
  [{ orgId: 'acme', userId: 'ann' }, 'org/acme/x', ann, 403],
  [{ orgId: 'other' }, 'org/acme/x', 'any', 403],
  [{ service: true }, 'org/acme/x', 'any', 403],
  [{ userId: 'ann' }, 'user/ann/x', ann, 200],
  [{ userId: 'ann' }, 'user/ann/x', 'any', 403],
  [{ userId: 'ann' }, 'user/bo/x', ann, 403],
  [{ service: true }, 'examples/x', 'any', 403],
  [{ service: true, allow: ['examples/*'] }, 'examples/x', 'any', 200],
  [{ service: true, allow: ['examples/*'] }, 'examples2/x', 'any', 403],
  [{ service: true, allow: ['examples/x'] }, 'examples/xy', 'any', 403],
  [{ userId: 'bo', allow: ['examples/*'] }, 'examples/x', ann, 403],
])('%j serving %s with the scope %j gets %i', async (identity, type, scope, status) => {
  const { engine, open } = await testGateway();
  expect((await (await open(identity)).register([{ type, scope }])).status).toBe(status);
  expect(await engine.neurons()).toHaveLength(status === 200 ? 1 : 0);
});

test('a neuron id belongs to the identity that registered it', async () => {
  const { open, join } = await testGateway();
  const owner = await join();
  const other = await open({ userId: 'ann' }, owner.neuronId);
  expect(other.response.status).toBe(403);
  expect((await other.register([{ type: 'user/ann/x', scope: ann }])).status).toBe(403);
  expect((await other.heartbeat()).status).toBe(403);
  expect((await owner.heartbeat()).status).toBe(200);
});

test("a user's or an organisation's neuron gets no one else's tasks", async () => {
  const { engine, join } = await testGateway();
  const strangers = [{}, { onBehalfOf: 'bo' }, { orgId: 'other' }, { onBehalfOf: 'acme', orgId: 'ann' }];
  const ids = await Promise.all(strangers.map((whose) => engine.tasks.submit('shared/x', 0, whose)));
  for (const [identity, scope, whose] of [
    [{ userId: 'ann' }, ann, ann],
    [{ orgId: 'acme' }, 'any', { orgId: 'acme' }],
  ]) {
    const neuron = await join([{ type: 'shared/x', scope, concurrency: 9 }], {
      identity: { ...identity, allow: ['shared/*'] },
    });
    const taskId = await engine.tasks.submit('shared/x', 1, whose);
    expect((await neuron.frame('lease')).task).toMatchObject({ taskId, ...whose });
  }
  expect(await statusesOf(engine, ids)).toEqual(ids.map(() => 'pending'));
});
