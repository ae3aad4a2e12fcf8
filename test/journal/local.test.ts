import fs, {
  linkSync,
  lstatSync,
  lutimesSync,
  readdirSync,
  readFileSync,
  readlinkSync,
  rmSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs';
import { syncBuiltinESMExports } from 'node:module';
import { hostname } from 'node:os';
import { join } from 'node:path';
import { expect, onTestFinished, test, vi } from 'vitest';
import { storeFor } from '../store/stores.js';
import { scratchFolder } from '../support/folders.js';
import { runCommand, startProgram } from '../support/processes.js';
import { ask, contentsOf, echoing, header, lastPrompt } from './rig.js';

/** Above the largest process id of any system. */
const DEAD_OWNER = `${2 ** 30} - ${hostname()} mark`;

/** A session of two turns, in a file that `change` has been at. */
async function edited(change) {
  const dataDir = scratchFolder();
  const path = join(dataDir, 'sessions/s.jsonl');
  const { engine } = echoing({ dataDir });
  await ask(engine, 'café');
  await ask(engine, 'two');
  await engine.dispose();
  writeFileSync(path, change(readFileSync(path, 'utf8')));
  return { dataDir, path, ...echoing({ dataDir }) };
}

const line = (number, text) => (all) =>
  all
    .split('\n')
    .with(number - 1, text)
    .join('\n');

test('a live owner is named, and its lock is taken over as soon as it dies', async () => {
  const dataDir = scratchFolder();
  const owner = startProgram('hold-session.mjs', { dataDir, logLevel: 'silent' });
  await expect.poll(() => owner.messages).toEqual(['paying']);
  const { engine } = echoing({ dataDir });
  expect((await ask(engine, 'hello')).error).toMatchObject({
    code: 'SESSION_LOCKED',
    message: expect.stringContaining(`"s" is in use by process ${owner.child.pid}`),
  });
  await owner.kill();
  expect((await ask(engine, 'hello')).content).toBe('Re hello');
});

/** A session whose lock has the mark that `change` makes of this process's own. */
async function lockedBy(change) {
  const dataDir = scratchFolder();
  const lock = join(dataDir, 'sessions/s.lock');
  const { journals } = await storeFor({ dataDir });
  const { journal } = await journals.open('s');
  journal.append(header('s'));
  const mark = change(readlinkSync(lock));
  await journal.close();
  symlinkSync(mark, lock);
  return { journals, lock };
}

test.skipIf(process.platform !== 'linux').each([
  ['a restarted container', (mark) => mark.replace(/ \d+@/, ' 1@')],
  ['a machine that has booted since', (mark) => mark.replace(/@\w*/, '@earlier')],
])('the lock of %s is taken over at once, though its process id is in use', async (_, change) => {
  await expect((await (await lockedBy(change)).journals.open('s')).journal.isOwned()).resolves.toBe(true);
});

test.skipIf(process.platform !== 'linux')(
  "a dead owner's id that another user's process has now holds no lock",
  async () => {
    const { journals } = await lockedBy((mark) => mark.replace(/ \d+@/, ' 1@'));
    const kill = vi.spyOn(process, 'kill').mockImplementation(() => {
      throw Object.assign(new Error('kill EPERM'), { code: 'EPERM' });
    });
    onTestFinished(() => kill.mockRestore());
    await expect((await journals.open('s')).journal.isOwned()).resolves.toBe(true);
  },
);

test.skipIf(process.platform === 'win32').each([2 ** 30, process.pid])(
  'a lock of process %i on another host is held until it goes 15 s without renewal',
  async (pid) => {
    const { journals, lock } = await lockedBy(() => `${pid} - elsewhere mark`);
    const age = (seconds) => lutimesSync(lock, new Date(), new Date(Date.now() - seconds * 1_000));
    age(5);
    await expect(journals.open('s')).rejects.toThrow(`in use by process ${pid} on elsewhere`);
    expect(await journals.orphans(1)).toEqual([]);
    age(16);
    expect(await journals.orphans(1)).toHaveLength(1);
    await expect((await journals.open('s')).journal.isOwned()).resolves.toBe(true);
  },
);

test.skipIf(process.platform === 'win32')(
  'an owner renews its lock, and changes nothing once it has lost it in a pause',
  async () => {
    vi.useFakeTimers({ toFake: ['Date', 'setInterval', 'clearInterval'] });
    onTestFinished(() => void vi.useRealTimers());
    const dataDir = scratchFolder();
    const lock = join(dataDir, 'sessions/s.lock');
    const { journal } = await (await storeFor({ dataDir })).journals.open('s');
    vi.advanceTimersByTime(60_000);
    expect(Date.now() - lstatSync(lock).mtimeMs).toBeLessThan(5_001);
    vi.setSystemTime(Date.now() + 60_000);
    journal.append(header('s'));
    await journal.flush();

    vi.setSystemTime(Date.now() + 60_000);
    rmSync(lock);
    symlinkSync('1 - elsewhere mark', lock);
    const before = await contentsOf({ dataDir });
    journal.append(header('late'));
    await expect(journal.flush()).rejects.toMatchObject({ code: 'SESSION_LOCKED' });
    expect(await journal.isOwned()).toBe(false);
    await expect(journal.destroy()).rejects.toMatchObject({ code: 'SESSION_LOCKED' });
    expect(await contentsOf({ dataDir })).toEqual(before);
  },
);

test.each(['orphans', 'tidy'])('%s removes dead locks that have no journal, and no others', async (sweep) => {
  const dataDir = scratchFolder();
  const { journals } = await storeFor({ dataDir });
  await journals.open('live');
  const at = (name) => join(dataDir, 'sessions', name);
  for (const name of ['bare', 'empty', 'half', 'damaged', 'real'])
    symlinkSync(DEAD_OWNER, at(`${name}.lock`));
  writeFileSync(at('copied.lock'), DEAD_OWNER);
  writeFileSync(at('empty.jsonl'), '');
  writeFileSync(at('half.jsonl'), '{"type":"sess');
  writeFileSync(at('damaged.jsonl'), 'nonsense\n');
  writeFileSync(at('real.jsonl'), `${JSON.stringify(header('real'))}\n`);
  await journals[sweep](10);
  expect(readdirSync(at('')).sort()).toEqual([
    'damaged.jsonl',
    'damaged.lock',
    'live.lock',
    'real.jsonl',
    'real.lock',
  ]);
  expect(await journals.orphans(10)).toMatchObject([{ sessionId: 'real' }]);
});

test('a damaged orphan is offered once, and again when it has been repaired', async () => {
  const { dataDir, path } = await edited(line(3, 'nonsense'));
  writeFileSync(path.replace('.jsonl', '.open'), '');
  const { journals } = await storeFor({ dataDir });
  expect(await journals.orphans(1)).toHaveLength(1);
  await expect(journals.open('s')).rejects.toMatchObject({ code: 'STORE_CORRUPT' });
  expect(await journals.orphans(1)).toHaveLength(0);
  writeFileSync(path, line(3, '')(readFileSync(path, 'utf8')));
  expect(await journals.orphans(1)).toHaveLength(1);
});

test.each([
  ['a byte-order mark and CRLF', (text) => `\uFEFF${text.replaceAll('\n', '\r\n')}`],
  ['blank lines', (text) => `\n${text.replaceAll('\n', '\n \n')}`],
  ['no final line feed', (text) => text.trimEnd()],
  ['a long torn line', (text) => `${text}{"type":"request","x":"${'é'.repeat(100_000)}`],
  ['zeros from a power cut', (text) => text + '\0'.repeat(4_096)],
])('a journal with %s goes on whole', async (_, change) => {
  const { engine, model } = await edited(change);
  await ask(engine, 'three');
  expect(lastPrompt(model)).toEqual(['café', 'Re café', 'two', 'Re two', 'three']);
  const { turns } = await engine.sessions.read('s');
  expect(turns.map(({ output }) => output.content)).toEqual(['Re café', 'Re two', 'Re three']);
  expect(await engine.sessions.list()).toHaveLength(1);
});

test.each([
  ['bad JSON', line(3, '{"type":'), 'STORE_CORRUPT', 3],
  ['a bad last line that is whole', line(7, '{"type":'), 'STORE_CORRUPT', 7],
  ['a record that lacks fields', line(4, '{"type":"output"}'), 'STORE_CORRUPT', 4],
  ['no header', line(1, ''), 'STORE_CORRUPT', 2],
  ['Latin-1', (text) => Buffer.from(text, 'latin1'), 'STORE_CORRUPT', 2],
  ['UTF-16', (text) => Buffer.from(`\uFEFF${text}`, 'utf16le'), 'STORE_CORRUPT', 1],
  ['CR line endings', (text) => text.replaceAll('\n', '\r'), 'STORE_CORRUPT', 1],
  [
    'a newer version',
    (text) => `${text.replace(/"version":\d+/, '"version":99')}{"new":1}\n{"to`,
    'STORE_TOO_NEW',
    1,
  ],
])('a journal with %s is refused by file and line, and left as it is', async (_, change, code, number) => {
  const { engine, path } = await edited(change);
  const before = readFileSync(path);
  const error = { code, message: expect.stringContaining(`${path}:${number}`) };
  expect((await ask(engine, 'three')).error).toMatchObject(error);
  await expect(engine.sessions.read('s')).rejects.toMatchObject(error);
  await expect(engine.sessions.delete('s')).rejects.toMatchObject(error);
  expect((await ask(engine, 'hello', 'other')).content).toBe('Re hello');
  expect(readFileSync(path).equals(before)).toBe(true);
});

test.skipIf(process.platform === 'win32')('a write that does not fit fails its request alone', async () => {
  const dataDir = scratchFolder();
  const limited = 'ulimit -f 40 && exec "$0" test/programs/fill-disk.mjs "$1"';
  const { stdout, stderr } = await runCommand('sh', ['-c', limited, process.execPath, dataDir]);
  const failed = {
    status: 'failed',
    error: { code: 'STORE_UNAVAILABLE', message: expect.stringMatching(/\.jsonl \(EFBIG.*Raise the limit/) },
  };
  expect(stderr).toBe('');
  expect(JSON.parse(stdout)).toMatchObject([{ status: 'success' }, failed, { status: 'success' }, failed]);
  const files = Object.keys(await contentsOf({ dataDir }));
  expect(files.filter((name) => name.startsWith('sessions'))).toEqual(['sessions/s.jsonl']);

  const { engine, model } = echoing({ dataDir });
  await ask(engine, 'again');
  expect(lastPrompt(model).filter((_, index) => index % 2 === 0)).toEqual(['before', 'after', 'again']);
});

test('an open run is found again though the disk had no room for its marker', async () => {
  const dataDir = scratchFolder();
  const { journals } = await storeFor({ dataDir });
  const { journal } = await journals.open('s');
  journal.append(header('s'));
  journal.append({ type: 'resumed', requestId: 'r', at: 1 });
  await journal.flush();
  const refusal = vi.spyOn(fs, 'writeFileSync').mockImplementation(() => {
    throw Object.assign(new Error('no space left on device'), { code: 'ENOSPC' });
  });
  syncBuiltinESMExports();
  await journal.close();
  expect(refusal).toHaveBeenCalled();
  refusal.mockRestore();
  syncBuiltinESMExports();
  expect(await journals.orphans(10)).toMatchObject([{ sessionId: 's' }]);

  await (await journals.open('s')).journal.destroy();
  expect(fs.readdirSync(join(dataDir, 'sessions'))).toEqual([]);
});

test('a folder of many sessions is searched for orphans less often', async () => {
  const dataDir = scratchFolder();
  const { journals } = await storeFor({ dataDir });
  const { journal } = await journals.open('s');
  journal.append(header('s'));
  await journal.flush();
  const folder = join(dataDir, 'sessions');
  for (let n = 0; n < 20_000; n++) linkSync(join(folder, 's.jsonl'), join(folder, `${n}.jsonl`));
  vi.useFakeTimers({ toFake: ['Date'] });
  onTestFinished(() => void vi.useRealTimers());
  await journals.orphans(10);
  journal.append({ type: 'resumed', requestId: 'r', at: 1 });
  await journal.close();
  expect(await journals.orphans(10)).toEqual([]);
  vi.advanceTimersByTime(1_000);
  expect(await journals.orphans(10)).toMatchObject([{ sessionId: 's' }]);
});

test('expired entries that nobody reads again are swept from the disk', async () => {
  const dataDir = scratchFolder();
  const owners = (await storeFor({ dataDir })).table('neuron-owners');
  await owners.set('closed-tab', 'x', { ttlMs: 1 });
  await owners.set('server', 'x', { ttlMs: 60_000 });
  await echoing({ dataDir, sessions: { anonymousRetentionMs: 20 } }).engine.start();
  await expect.poll(() => readdirSync(join(dataDir, 'tables/neuron-owners'))).toEqual(['server.json']);
});
