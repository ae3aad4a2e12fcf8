import { expect, test } from 'vitest';
import { Events } from '../../src/observe/events.js';
import { Masker } from '../../src/observe/mask.js';
import { secretsOf } from '../../src/util/secrets.js';
import { addTool, callTo, recordingLogger, scriptedEngine } from '../support/engine.js';

const masker = new Masker();

test.each([
  [`key sk-proj-${'a1'.repeat(12)}.`, 'key [redacted].'],
  ['sent Bearer abc.def-123 twice', 'sent Bearer [redacted] twice'],
  ['Authorization: Basic dTpw', 'Authorization: [redacted]'],
  ['eyJhbGciOiJub25lIn0.eyJhIjoxfQ.c2ln', '[redacted]'],
  ['redis://:p@ss@db.example.com:6379/0', 'redis://:[redacted]@db.example.com:6379/0'],
  ['nats://s3cret@localhost', 'nats://[redacted]@localhost'],
  ['/v1?key=abc&page=2', '/v1?key=[redacted]&page=2'],
  ['{"password": "two words", "n": 1}', '{"password": "[redacted]", "n": 1}'],
  ['DB_PASSWORD=hunter2 run', 'DB_PASSWORD=[redacted] run'],
  ['-----BEGIN PRIVATE KEY-----\nAAAA\n-----END PRIVATE KEY-----!', '[redacted]!'],
  ['login --password hunter2 --api-key "a b" -v', 'login --password [redacted] --api-key [redacted] -v'],
  ['josé@example.com, a.müller@münchen.de, иван@пример.рф', '[email], [email], [email]'],
  ['请发给me@example.com谢谢', '请发给[email]谢谢'],
  ['to a.b+c@mail.example.com.', 'to [email].'],
  ['+44 20 7946 0958, (415) 555-0132 or 415-555-0132', '[phone], [phone] or [phone]'],
  ['4111 1111 1111 1111 12/30 and 378282246310005', '[card] 12/30 and [card]'],
])('masks %s', (text, masked) => expect(masker.text(text)).toBe(masked));

test.each([
  'used 80000 tokens, maxTokens: 50000',
  '2026-03-01T10:20:30.000+08:00 at 1766212345678',
  '41111111-1111-1111-1111-411111111111',
  '00-4bf92f3577b34da6a3ce929d0e0e4736-00f067aa0ba902b7-01',
  'http://192.168.100.200:4318/v1 zod@4.6.7 task-force-of-the-year',
  'order 4111111111111112',
  'login --password --verbose --max-tokens 500',
])('leaves %s', (text) => expect(masker.text(text)).toBe(text));

test('masks by field name, and keeps counts, ids and the original', () => {
  const kept = {
    maxTokens: 5,
    tokenUsage: { input: 1 },
    orderId: '4111111111111111',
    usageByStep: { token: { total: 2 } },
  };
  const fields = { ...kept, list: [{ 'x-api-key': 'a', accessToken: 'b', password: 1234 }] };
  expect(masker.fields(fields)).toEqual({
    ...kept,
    list: [{ 'x-api-key': '[redacted]', accessToken: '[redacted]', password: '[redacted]' }],
  });
  expect(fields.list[0].accessToken).toBe('b');
});

test("a tool's own arguments are masked, whatever ids they are named after", () => {
  const ids = { sessionId: 'me@example.com', requestId: { password: 'a' } };
  expect(masker.fields({ sessionId: ids.sessionId, input: ids })).toEqual({
    sessionId: ids.sessionId,
    input: { sessionId: '[email]', requestId: { password: '[redacted]' } },
  });
});

test('survives cycles, depth and getters that throw', () => {
  const loop = {
    get broken() {
      throw new Error('no');
    },
  };
  loop.self = loop;
  expect(masker.fields(loop)).toEqual({ broken: '[unreadable]', self: '[circular]' });
  const deep = JSON.parse(`${'['.repeat(500)}${']'.repeat(500)}`);
  expect(JSON.stringify(masker.fields({ deep }))).toContain('[too deep]');
});

// A quadratic pattern would need minutes for these.
test.each(['a', 'a.', 'a@', 'eyJ-', '1 ', '://a:', 'token ', '--a-', 'é', '+1 ', ' '])(
  'gets through a long run of "%s"',
  (unit) => {
    const text = unit.repeat(300_000 / unit.length);
    expect(masker.text(`${text}\nme@example.com`).endsWith('\n[email]')).toBe(true);
  },
);

test('events lose the keys of the configuration and the environment', () => {
  const secrets = secretsOf({ providers: { a: { apiKey: 'plainwords' } } }, { B_API_KEY: 'otherwords' });
  const events = new Events({ enabled: true, maskSensitiveData: true }, recordingLogger(), secrets);
  const seen = [];
  events.add({ emit: ({ payload }) => void seen.push(payload) });
  events.emit({ payload: { message: 'plainwords, otherwords' } });
  expect(seen).toEqual([{ message: '[redacted], [redacted]' }]);
});

test.each([true, false])(
  'maskSensitiveData: %s governs events and a logger of your own',
  async (maskSensitiveData) => {
    const logger = recordingLogger();
    const { engine, events } = scriptedEngine([callTo('mail', { to: 'me@example.com' }), 'Done.'], {
      logger,
      providers: { openai: { apiKey: 'plainwords' } },
      observability: { maskSensitiveData },
    });
    const calls = await addTool(engine, 'mail', ({ to }) => {
      throw new TypeError(`no ${to}`, { cause: new Error('key plainwords') });
    });
    await engine.run('Hi');
    const [to, key] = maskSensitiveData ? ['[email]', '[redacted]'] : ['me@example.com', 'plainwords'];
    const { err } = logger.lines.find(({ message }) => message === 'tool failed').meta;
    expect(calls).toEqual([{ to: 'me@example.com' }]);
    expect(events.find(({ type }) => type === 'tool_call_start').payload.input).toEqual({ to });
    expect(err).toBeInstanceOf(Error);
    expect([err.name, err.message, err.cause.message]).toEqual(['TypeError', `no ${to}`, `key ${key}`]);
    expect(err.stack).toContain(`no ${to}`);
  },
);

test("a tool's log takes a lone message or error, and masks it", async () => {
  const logger = recordingLogger();
  const { engine } = scriptedEngine([callTo('mail'), 'Done.'], { logger });
  await addTool(engine, 'mail', (_, { log }) => {
    log.warn('to me@example.com');
    log.warn(new Error('no me@example.com'));
  });
  await engine.run('Hi', { sessionId: 's' });
  expect(logger.lines.filter(({ level }) => level === 'warn')).toMatchObject([
    { message: 'to [email]', meta: { sessionId: 's' } },
    { message: 'no [email]', meta: { sessionId: 's', err: expect.any(Error) } },
  ]);
});
