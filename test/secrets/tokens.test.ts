import { once } from 'node:events';
import { readdirSync, readFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { ManualClock } from 'ganglion/testing';
import { decodeJwt } from 'jose';
import { describe, expect, onTestFinished, test } from 'vitest';
import { SignInCodes } from '../../src/auth/sign-in-codes.js';
import { checkKeyAtStart } from '../../src/auth/signing-key.js';
import { MemoryTable } from '../../src/store/local/tables.js';
import { systemClock } from '../../src/util/clock.js';
import { recordingLogger, testEngine } from '../support/engine.js';
import { scratchFolder } from '../support/folders.js';
import { useDeployments } from '../support/servers.js';

describe('a short signing key', () => {
  const gateway = { secret: 'x'.repeat(31) };

  test('draws one warning, and serves on loopback alone', async () => {
    const logger = recordingLogger();
    const engine = testEngine({ gateway, logger });
    await engine.listen({ port: 0 });
    await expect(engine.listen({ port: 0, host: '0.0.0.0' })).rejects.toThrow(/gateway\.secret.*32 bytes/);
    expect(logger.lines.filter(({ level }) => level === 'warn')).toMatchObject([
      { message: expect.stringContaining('shorter than 32 bytes') },
    ]);
  });

  test.each([
    [gateway.secret, '127.0.0.1', 200],
    [gateway.secret, '::ffff:127.0.0.1', 200],
    [gateway.secret, '192.0.2.1', 500],
    ['x'.repeat(32), '192.0.2.1', 200],
  ])(
    "in the host's server, %s for a request that came in at %s gives %i",
    async (secret, address, status) => {
      const engine = testEngine({ gateway: { secret } });
      const server = createServer(await engine.handler());
      server.on('connection', (socket) => Object.defineProperty(socket, 'localAddress', { value: address }));
      await once(server.listen(0, '127.0.0.1'), 'listening');
      onTestFinished(() => server.close().closeAllConnections());
      const authorization = `Bearer ${await engine.issueToken({ userId: 'ann', uses: ['sessions'] })}`;
      const response = await fetch(`http://127.0.0.1:${server.address().port}/v1/sessions`, {
        headers: { authorization },
      });
      expect(response.status).toBe(status);
      expect(await response.text()).not.toContain('32 bytes');
    },
  );

  test('is refused with a bus on another machine', () => {
    const check = (url) => () => checkKeyAtStart({ gateway, bus: { url } }, recordingLogger());
    expect(check(['nats://u:p,w@localhost:4222,127.0.0.1:4223', 'tls://[::1]'])).not.toThrow();
    expect(check('nats://localhost,nats://u:p@bus.test:4222')).toThrow('and bus.test is not one');
  });
});

describe('a sign-in code', () => {
  const options = { userId: 'ann', uses: ['sessions'] };
  const redeem = (url, code) =>
    fetch(`${url}/console/sign-in`, {
      method: 'POST',
      headers: { 'content-type': 'application/json' },
      body: JSON.stringify({ code }),
    });

  test.each(useDeployments())(
    'gives one token, however many nodes are asked at once: $name',
    async ({ settings }) => {
      const config = settings();
      const engines = [testEngine(config), testEngine(config)];
      const urls = [];
      for (const engine of engines) urls.push((await engine.listen({ port: 0 })).url);
      const code = await engines[0].issueSignInCode(options);
      const responses = await Promise.all([...urls, ...urls, ...urls].map((url) => redeem(url, code)));
      expect(responses.map(({ status }) => status).sort()).toEqual([200, 401, 401, 401, 401, 401]);
      const { token } = await responses.find(({ ok }) => ok).json();
      expect(decodeJwt(token)).toMatchObject({ sub: 'ann', uses: ['sessions'] });
    },
  );

  test('lasts ten minutes, is not in the store, and cannot be made up', async () => {
    const [clock, dataDir] = [new ManualClock(), scratchFolder()];
    const engine = testEngine({ clock, dataDir });
    const { url } = await engine.listen({ port: 0 });
    const [early, late] = [await engine.issueSignInCode(options), await engine.issueSignInCode(options)];
    const folder = join(dataDir, 'tables/sign-in-codes');
    const stored = readdirSync(folder).map((name) => name + readFileSync(join(folder, name), 'utf8'));
    expect(stored).toHaveLength(2);
    expect(stored.join()).not.toContain(early);
    await clock.advance(599_000);
    expect((await redeem(url, early)).status).toBe(200);
    await clock.advance(1_000);
    const statuses = [late, 'made-up', 7, 'x'.repeat(2_000)].map(
      async (code) => (await redeem(url, code)).status,
    );
    expect(await Promise.all(statuses)).toEqual([401, 401, 400, 413]);
  });

  test('works once when each write to the store arrives twice', async () => {
    const table = new MemoryTable(systemClock);
    for (const name of ['claim', 'replace']) {
      const write = table[name].bind(table);
      table[name] = (...args) => write(...args).then(() => write(...args));
    }
    const codes = new SignInCodes({ table: () => table }, { issue: async () => 'token' }, systemClock);
    const code = await codes.issue(options);
    expect(await codes.redeem(code)).toBe('token');
    await expect(codes.redeem(code)).rejects.toMatchObject({ code: 'UNAUTHORIZED' });
  });
});
