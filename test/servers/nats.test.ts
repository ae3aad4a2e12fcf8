import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { nkeys } from 'nats';
import { expect, test } from 'vitest';
import { startNats } from '../../scripts/servers/launch.js';
import { openBus } from '../../src/bus/open.js';
import { resolveConfig } from '../../src/config/config.js';
import { silentLogger } from '../../src/protocol/logger.js';
import { testCertificate } from '../support/certificates.js';
import { scratchFolder } from '../support/folders.js';
import { owned } from './owned.js';

async function echo(settings, env = {}) {
  const bus = await openBus(resolveConfig({ bus: settings }, env).bus, silentLogger);
  bus.subscribe('echo', (message) => message);
  return bus.request('echo', 'hello').finally(() => bus.close());
}

test('TLS checks the authority and the name, and the server checks the user', async () => {
  const tls = testCertificate('DNS:nats.test,DNS:localhost');
  const { url } = await owned(startNats({ tls, password: 'hunter2' }));
  const good = { url, username: 'engine', password: 'hunter2', tls: { ...tls, servername: 'nats.test' } };
  expect(await echo(good)).toBe('hello');
  await expect(echo({ ...good, tls })).rejects.toThrow('does not match');
  await expect(echo({ ...good, tls: { servername: 'nats.test' } })).rejects.toThrow(
    /self.signed certificate/,
  );
  await expect(echo({ ...good, password: 'wrong' })).rejects.toThrow('Authorization Violation');
});

test('TLS settings never fall back to plain text', async () => {
  const { url } = await owned(startNats());
  await expect(echo({ url, tls: {} })).rejects.toMatchObject({ code: 'BUS_UNAVAILABLE' });
});

test('a list of servers with a token works from config and from the environment, though one is down', async () => {
  const [down, up] = [await owned(startNats()), await owned(startNats({ args: ['--auth', 'secret'] }))];
  await down.kill();
  expect(await echo({ url: `${down.url},${up.url}`, token: 'secret' })).toBe('hello');
  const GANGLION_NATS_URL = `${down.url}, ${up.url.replace('//', '//secret@')},`;
  expect(await echo({}, { GANGLION_NATS_URL })).toBe('hello');
});

test('a credentials file signs in to a server that trusts an operator', async () => {
  const [operator, account, user] = [nkeys.createOperator(), nkeys.createAccount(), nkeys.createUser()];
  const encode = (value) => Buffer.from(JSON.stringify(value)).toString('base64url');
  const jwt = (issuer, subject, nats) => {
    const claims = { iss: issuer.getPublicKey(), sub: subject.getPublicKey(), nats: { ...nats, version: 2 } };
    const body = `${encode({ typ: 'JWT', alg: 'ed25519-nkey' })}.${encode(claims)}`;
    return `${body}.${Buffer.from(issuer.sign(Buffer.from(body))).toString('base64url')}`;
  };
  const limits = { subs: -1, data: -1, payload: -1 };
  const accountJwt = jwt(operator, account, {
    type: 'account',
    limits: { ...limits, conn: -1, wildcards: true },
  });
  const folder = scratchFolder();
  const [config, credsFile] = [join(folder, 'nats.conf'), join(folder, 'user.creds')];
  const lines = [
    'host: 127.0.0.1',
    `operator: "${jwt(operator, operator, { type: 'operator' })}"`,
    'resolver: MEMORY',
    `resolver_preload: { ${account.getPublicKey()}: "${accountJwt}" }`,
  ];
  writeFileSync(config, lines.join('\n'));
  const block = (name, text) => `-----BEGIN ${name}-----\n${text}\n------END ${name}------\n`;
  const userJwt = jwt(account, user, { type: 'user', ...limits });
  writeFileSync(
    credsFile,
    block('NATS USER JWT', userJwt) + block('USER NKEY SEED', Buffer.from(user.getSeed())),
  );

  const { url } = await owned(startNats({ config }));
  expect(await echo({ url, credsFile })).toBe('hello');
  await expect(echo({ url })).rejects.toThrow('Authorization Violation');
  await expect(echo({ url, credsFile: `${credsFile}.gone` })).rejects.toThrow('bus.credsFile');
});
