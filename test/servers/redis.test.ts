import { expect, test } from 'vitest';
import { startRedis, startSentinel } from '../../scripts/servers/launch.js';
import { command } from '../../scripts/servers/topologies.js';
import { parseAddress } from '../../src/store/redis/address.js';
import { storeFor } from '../store/stores.js';
import { testCertificate } from '../support/certificates.js';
import { recordingLogger, testEngine } from '../support/engine.js';
import { owned } from './owned.js';

test.each([
  ['redis://h', { topology: 'single', hosts: [{ host: 'h', port: 6379 }], db: 0, tls: undefined }],
  [
    'rediss://me:p%40s:s@[::1]:7/2',
    { hosts: [{ host: '::1', port: 7 }], username: 'me', password: 'p@s:s', db: 2, tls: {} },
  ],
  ['redis://h?db=3&family=6&password=a+b@c', { db: 3, family: 6, password: 'a+b@c', printable: 'redis://h' }],
  [
    'redis+cluster://:p@a:1,b',
    { topology: 'cluster', hosts: [{ port: 1 }, { port: 6379 }], username: undefined },
  ],
  [
    'redis+sentinel://a,b:2/main/1?sentinelPassword=s',
    { hosts: [{ port: 26379 }, { port: 2 }], primary: 'main', db: 1, sentinelPassword: 's' },
  ],
])('%s is read', (url, expected) => {
  expect(parseAddress(url)).toMatchObject(expected);
});

test.each([
  ['http://:hunter2@h', 'expected redis://'],
  ['redis://:hunter2@a,b', 'several hosts'],
  ['redis://:hunter2@h:99999', 'name:port'],
  ['redis://me:1/hunter2@h', 'percent-encoded'],
  ['redis://me:1?hunter2@h', 'percent-encoded'],
  ['redis://:hunter2%@h', '%25'],
  ['redis://h?pasword=hunter2', 'did you mean "password"'],
  ['redis+sentinel://:hunter2@h', 'mymaster'],
  ['redis+cluster://:hunter2@h/1', 'only database 0'],
  ['redis+cluster://:hunter2@h,', 'a host is missing'],
])('%s is refused without being quoted', (url, problem) => {
  expect(() => parseAddress(url)).toThrow(problem);
  expect(() => parseAddress(url)).not.toThrow('hunter2');
});

test('TLS checks the authority and the name, and the server checks the user', async () => {
  const tls = testCertificate('DNS:redis.test');
  const args = ['--user', 'me', 'on', '>p@ss', '~*', '+@all'];
  const { url } = await owned(startRedis({ tls, password: 'hunter2', args }));
  const good = { url, username: 'me', password: 'p@ss', tls: { ...tls, servername: 'redis.test' } };
  const open = (changes) => storeFor({ store: { ...good, ...changes } });

  expect(await (await open({})).table('t').claim('k', 'v')).toBe('v');
  await expect(open({ tls })).rejects.toThrow('does not match');
  await expect(open({ tls: { servername: 'redis.test' } })).rejects.toThrow(/self.signed certificate/);
  await expect(open({ password: 'wrong' })).rejects.toThrow('WRONGPASS');
  await expect(open({ tls: { caFile: `${tls.caFile}.gone` } })).rejects.toThrow('store.tls.caFile');
  await expect(open({ tls: { certFile: tls.certFile } })).rejects.toThrow('certFile and keyFile together');
});

test('a wrong topology, primary or Sentinel password is named', async () => {
  const redis = await owned(startRedis());
  const rules = [`monitor main 127.0.0.1 ${redis.port} 1`];
  const { port } = await owned(startSentinel({ rules, password: 'right' }));
  const open = (url) => storeFor({ store: { url } });
  const sentinel = `redis+sentinel://127.0.0.1:${port}`;
  await expect(open(`${sentinel}/mian?sentinelPassword=right`)).rejects.toThrow(
    'No such master with that name',
  );
  await expect(open(`${sentinel}/main?sentinelPassword=wrong`)).rejects.toThrow('WRONGPASS');
  await expect(open(`redis+cluster://127.0.0.1:${redis.port}`)).rejects.toThrow('cluster support disabled');
});

test('a write waits while the server refuses writes, up to store.commandTimeoutMs', async () => {
  const server = await owned(startRedis());
  const patient = (await storeFor({ store: { url: server.url } })).table('t');
  const hasty = (await storeFor({ store: { url: server.url, commandTimeoutMs: 1_000 } })).table('t');
  await command(server, {}, ['CONFIG', 'SET', 'min-replicas-to-write', 1]);
  const waiting = patient.claim('k', 'patient');
  await expect(hasty.claim('k', 'hasty')).rejects.toThrow('NOREPLICAS');
  await command(server, {}, ['CONFIG', 'SET', 'min-replicas-to-write', 0]);
  expect(await waiting).toBe('patient');
});

const WEAK = ['--appendonly', 'no', '--appendfsync', 'everysec', '--maxmemory-policy', 'allkeys-lru'];

test.each([
  ['sound settings', [], []],
  ['a lazy fsync', ['--appendfsync', 'everysec'], ['appendfsync']],
  ['weak settings', WEAK, ['appendfsync', 'appendonly', 'maxmemory-policy']],
  ['CONFIG removed', [...WEAK, '--rename-command', 'CONFIG', ''], ['appendonly', 'maxmemory-policy']],
  ['CONFIG removed from a sound server', ['--rename-command', 'CONFIG', ''], []],
  [
    'CONFIG denied',
    [...WEAK, '--user', 'default', 'on', 'nopass', '~*', '+@all', '-config'],
    ['appendonly', 'maxmemory-policy'],
  ],
])('the warnings at start, with %s', async (_, args, settings) => {
  const { url } = await owned(startRedis({ args }));
  const logger = recordingLogger();
  await testEngine({ store: { url }, logger }).start();
  const warnings = logger.lines.filter(({ level }) => level === 'warn' || level === 'error');
  expect(warnings.map(({ meta }) => meta.setting).sort()).toEqual(settings);
});

test("the Sentinels' own user is taken from the settings", async () => {
  const redis = await owned(startRedis());
  const sentinel = await owned(
    startSentinel({ rules: [`monitor main 127.0.0.1 ${redis.port} 1`], password: 'other' }),
  );
  await command(sentinel, { password: 'other' }, ['ACL', 'SETUSER', 'watcher', 'on', '>own', '&*', '+@all']);
  const url = `redis+sentinel://127.0.0.1:${sentinel.port}/main`;
  const store = await storeFor({ store: { url, sentinelUsername: 'watcher', sentinelPassword: 'own' } });
  expect(await store.table('t').claim('k', 'v')).toBe('v');
});
