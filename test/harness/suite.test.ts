import { assertDeepEqual, assertEqual, assertPartialMatch, openAISdkAdapter, suite } from 'ganglion/harness';
import { describe, expect, test } from 'vitest';
import { GanglionError } from '../../src/protocol/errors.js';
import { CallLog } from '../../src/providers/plugin/exchange.js';
import { openAIPlugin } from '../../src/providers/plugins.js';
import claude from './fixtures/claude.fixture.js';
import chat from './fixtures/openai-chat.fixture.js';

const named = (name) => chat.find((fixture) => fixture.name.endsWith(name));
const text = named('/text.streaming');

const everything = (fixtures, plugins = []) =>
  suite().withFixtures(fixtures).withPlugins(plugins).wire().audit().pipeline().roundtrip().silent();

/** The categories that did not pass, each with its mismatched paths or its message. */
async function faultsOf(fixture, plugin?) {
  const { results } = await everything([fixture], plugin && [{ ...openAIPlugin, ...plugin }]).run();
  const faults = results.filter(({ status }) => status !== 'passed');
  return Object.fromEntries(
    faults.map(({ category, status, message, mismatches }) => [
      category,
      message ? `${status}: ${message}` : mismatches.map(({ path }) => path).join(' '),
    ]),
  );
}

const rewriting = (change) => ({
  async createWireAdapter(options) {
    const wire = await openAIPlugin.createWireAdapter(options);
    return {
      ...options,
      fromProviderEvent: async (event) => (await wire.fromProviderEvent(event)).flatMap(change),
    };
  },
});

describe('a broken plugin', () => {
  test('a wire adapter that loses the blank line fails all but the audit', async () => {
    const plugin = rewriting((chunk) => ({ ...chunk, body: chunk.body.slice(0, -1) }));
    expect(await faultsOf(text, plugin)).toEqual({
      wire: 'wire[0] wire[1] wire[2] wire[3] wire[4]',
      pipeline: 'wire[0] wire[1] wire[2] wire[3] wire[4]',
      roundtrip: expect.any(String),
    });
  });

  test.each([
    ['status', (chunk) => ({ ...chunk, status: 201 })],
    ['headers.connection', (chunk) => ({ ...chunk, headers: { ...chunk.headers, Connection: 'close' } })],
    ['wire[4].done', (chunk) => ({ ...chunk, done: undefined })],
    [
      'wire',
      (chunk) =>
        chunk.done
          ? [
              { ...chunk, done: undefined },
              { ...chunk, body: '' },
            ]
          : chunk,
    ],
  ])('a wrong %s is named', async (path, change) => {
    expect(await faultsOf(text, rewriting(change))).toEqual({ wire: path, pipeline: path });
  });

  test('a wire adapter that hides an error fails the round trip', async () => {
    const plugin = rewriting((chunk) => (chunk.done ? { ...chunk, body: 'data: [DONE]\n\n' } : chunk));
    expect((await faultsOf(named('broken.streaming'), plugin)).roundtrip).toMatch(/did not throw/);
  });

  test('an auditor that miscounts fails the audit and the pipeline', async () => {
    const auditResponse = async (...given) => ({
      ...(await openAIPlugin.auditor.auditResponse(...given)),
      output_tokens: 11,
    });
    expect(await faultsOf(text, { auditor: { provider: 'openai', auditResponse } })).toEqual({
      audit: 'audit.output_tokens',
      pipeline: 'audit.output_tokens',
    });
  });

  test('one that never answers fails at the timeout, and the rest run', async () => {
    const stuck = { ...openAIPlugin, createWireAdapter: () => new Promise(() => {}) };
    const { results } = await suite()
      .withFixtures([text])
      .withPlugins([stuck])
      .wire()
      .audit()
      .timeout(5)
      .silent()
      .run();
    expect(results).toMatchObject([
      { status: 'failed', message: expect.stringContaining('within 5 ms') },
      { status: 'passed' },
    ]);
  });
});

describe('fixtures', () => {
  test('text comes from the chunks', async () => {
    expect(await faultsOf({ ...text, expectedText: 'Something else' })).toEqual({ pipeline: 'text' });
  });

  test('a check with nothing to compare is skipped', async () => {
    expect(await faultsOf({ ...text, expectedAudit: undefined, expectedSdkResult: undefined })).toEqual({
      audit: 'skipped: no expectedAudit',
      roundtrip: 'skipped: no expectedSdkResult',
    });
  });

  test('an unknown plugin or protocol fails with the known ones', async () => {
    expect((await faultsOf({ ...text, plugin: 'acme' })).wire).toMatch(/no plugin "acme".*openai, claude/);
    expect((await faultsOf({ ...text, protocol: 'chat' })).wire).toMatch(/Use one of openai.chatCompletions/);
  });

  test('a timeout is audited alike when it is live and when it is a fixture', async () => {
    const live = new CallLog('r', undefined).failed(new GanglionError('PROVIDER_TIMEOUT', 'Late'));
    const fixture = {
      ...named('refused.nonstreaming'),
      providerError: { status: live.status, message: 'Late' },
      expectedStatus: 504,
      expectedWire: ['{"error":{"message":"Late","type":"server_error","param":null,"code":null}}'],
      expectedAudit: { access_model: 'gpt-4o', status: 'timeout' },
      expectedSdkResult: { status: 504 },
      request: { protocol: 'openai.chatCompletions' },
    };
    expect(await faultsOf(fixture)).toEqual({});
  });

  test.each([
    ['/v1/:kind/completions', undefined],
    ['/v1/*', undefined],
    ['/v1/chat', expect.stringContaining('and called POST /v1/chat/completions')],
  ])('an SDK adapter with the route %s', async (path, fault) => {
    const sdkAdapter = { ...openAISdkAdapter, routes: () => ({ method: 'post', path }) };
    const fixture = { ...named('refused.streaming'), expectedSdkResult: undefined, sdkAdapter };
    expect((await faultsOf(fixture)).roundtrip).toEqual(fault);
  });
});

describe('suite()', () => {
  const some = () => suite().withFixtures(chat).withFixtures(claude).silent();

  test('filters combine, and the round trip must be asked for', async () => {
    const { results } = await some()
      .forPlugin('anthropic')
      .protocol('claude.messages')
      .streaming()
      .tag('text')
      .run();
    expect(results.map(({ category, name }) => `${category} ${name}`)).toEqual(
      ['wire', 'audit', 'pipeline'].map((category) => `${category} claude.messages/text.streaming`),
    );
    expect((await some().nonStreaming().tag('text').tag('refused').wire().run()).passed).toBe(4);
  });

  test('matching nothing is a failure', async () => {
    await expect(some().tag('none').runOrThrow()).rejects.toThrow(/No fixtures found: none of the 16/);
    expect((await suite().withFixtures([]).silent().run()).ok).toBe(false);
  });
});

test('assertions name the place that differs', () => {
  assertEqual('a', 'a');
  assertDeepEqual({ a: 1, b: [2] }, { b: [2], a: 1 });
  assertPartialMatch({ a: [{ b: 'text', c: 2 }], d: 3 }, { a: [{ b: /ex/ }] });
  expect(() => assertEqual(1, '1', 'count')).toThrow("count: expected '1', got 1");
  expect(() => assertDeepEqual({ a: 1, b: 2 }, { a: 1 })).toThrow('expected { a: 1 }');
  expect(() => assertPartialMatch({ a: [{ b: 1 }] }, { a: [{ b: 2 }] })).toThrow('value.a[0].b: expected 2');
  expect(() => assertPartialMatch([1, 2], [1])).toThrow('expected a length of 1, got 2');
  expect(() => assertPartialMatch(null, {})).toThrow('got null');
  expect(() => assertPartialMatch(new Date(1), new Date(2))).toThrow('value: expected');
  expect(() => assertEqual(`${'x'.repeat(500)}a`, `${'x'.repeat(500)}b`)).toThrow(/…x+b', got …x+a'$/);
});
