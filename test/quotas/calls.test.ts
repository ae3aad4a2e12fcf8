import { GanglionError } from 'ganglion';
import { ManualClock, MockProviderAdapter } from 'ganglion/testing';
import { describe, expect, test } from 'vitest';
import { deferred } from '../../src/util/waiting.js';
import { served } from '../server/session-client.js';
import { addTool, callTo, scriptedEngine, testEngine, untilAbort } from '../support/engine.js';
import { strictServer } from '../support/model-server.js';
import { useDeployments } from '../support/servers.js';

const NOON = Date.parse('2026-03-01T12:00:00Z');
/** Input is free and 1,000 tokens of output cost a dollar, so that a test can count in its head. */
const models = { prices: { mock: { input: 0, output: 1_000 } }, maxRetries: 0 };
const ann = { principal: { userId: 'ann', orgId: 'acme' } };
const bob = { principal: { userId: 'bob', orgId: 'acme' } };
const using = (output: number, input = 10) => ({ text: 'Done.', usage: { input, output } });
const allThatIsAllowed = ({ maxOutputTokens }) => using(maxOutputTokens);
const dollarsOf = async (engine, owner) => (await engine.usage(owner)).map(({ dollars }) => dollars);

describe.each(useDeployments())('$name', ({ settings }) => {
  const rig = (script, quotas, more = {}) =>
    scriptedEngine(script, { ...settings(), models, quotas, ...more });

  test("a call's output is lowered to what is unspent, and a spent budget refuses until midnight", async () => {
    const clock = new ManualClock(NOON);
    const { engine, model } = rig(
      [using(300), allThatIsAllowed, using(1), using(2)],
      { user: { dollarsPerDay: 1 } },
      { clock },
    );
    expect((await engine.run('One', ann)).metadata.cost).toBeCloseTo(0.3);
    await engine.run('Two', ann);
    expect(model.requests[0].maxOutputTokens).toBe(1_000);
    expect(model.requests[1].maxOutputTokens).toBeGreaterThanOrEqual(699);
    expect(model.requests[1].maxOutputTokens).toBeLessThanOrEqual(700);

    expect(await engine.run('Three', ann)).toMatchObject({
      metadata: { cost: 0 },
      error: {
        code: 'QUOTA_EXCEEDED',
        details: { quota: 'dollarsPerDay', of: 'user', retryAfterMs: 12 * 3_600_000 },
      },
    });
    expect((await engine.run('Hi', { principal: { userId: 'ann', orgId: 'globex' } })).status).toBe(
      'success',
    );

    await clock.skip(12 * 3_600_000);
    expect((await engine.run('Four', ann)).status).toBe('success');
    expect(await engine.usage(ann.principal)).toMatchObject([
      { day: '2026-03-01', calls: 2, inputTokens: 20 },
      { day: '2026-03-02', calls: 1, outputTokens: 2 },
    ]);
    expect(await engine.usage({ ...ann.principal, from: '2026-03-02' })).toHaveLength(1);
  });

  test("an organisation's users share its quota, and each keeps to their own", async () => {
    const quotas = { user: { dollarsPerDay: 1 }, org: { dollarsPerDay: 1.5 } };
    const { engine, model } = rig([allThatIsAllowed, allThatIsAllowed], quotas);
    await engine.run('Hi', ann);
    await engine.run('Hi', bob);
    expect(model.requests.map(({ maxOutputTokens }) => maxOutputTokens)).toEqual([1_000, 500]);
    expect((await engine.run('Hi', bob)).error.details.of).toBe('org');
    expect(await dollarsOf(engine, { orgId: 'acme' })).toEqual([1.5]);
  });

  test('a call that only a reservation holds back waits, and gets what was left', async () => {
    const first = deferred();
    const { engine, model } = rig([() => first.promise, using(1), using(1)], { user: { dollarsPerDay: 1 } });
    const running = engine.run('One', ann);
    await expect.poll(() => model.requests.length).toBe(1);
    const waiting = engine.run('Two', ann);
    expect((await engine.run('Hi', bob)).status).toBe('success');
    expect(model.requests).toHaveLength(2);
    first.resolve(using(500));
    expect((await Promise.all([running, waiting])).map(({ status }) => status)).toEqual([
      'success',
      'success',
    ]);
    expect(model.requests[2].maxOutputTokens).toBe(500);
  });

  test('a call that is cancelled while it waits gives up its place in line', async () => {
    const first = deferred();
    const { engine, model, events } = rig([() => first.promise, using(1)], { user: { dollarsPerDay: 1 } });
    const running = engine.run('One', ann);
    await expect.poll(() => model.requests.length).toBe(1);
    const waiting = engine.run('Two', { ...ann, sessionId: 's' });
    await expect.poll(() => events.filter(({ type }) => type === 'llm_call_start').length).toBe(2);
    await engine.cancel('s');
    expect(await waiting).toMatchObject({ error: { code: 'CANCELLED' }, metadata: { cost: 0 } });
    first.resolve(using(100));
    await running;
    expect((await engine.run('Three', ann)).status).toBe('success');
  });

  test('the rate limit makes a call wait for the minute to pass, and refuses one that could never fit', async () => {
    const clock = new ManualClock(NOON);
    const { engine, model } = rig(
      [using(4_000), using(1), using(1)],
      { user: { tokensPerMinute: 5_000 } },
      { clock },
    );
    await engine.run('One', ann);
    expect((await engine.run('word '.repeat(2_000), ann)).error).toMatchObject({
      code: 'QUOTA_EXCEEDED',
      details: { quota: 'tokensPerMinute' },
    });
    const waiting = engine.run('Two', ann);
    await engine.run('Hi', bob);
    expect(model.requests).toHaveLength(2);
    await clock.skip(61_000);
    expect((await waiting).status).toBe('success');
  });

  test('active runs are counted on every node, and a new message takes the place of the one that it replaces', async () => {
    const shared = { ...settings(), models, quotas: { user: { activeRuns: 1 } } };
    const a = scriptedEngine([(_, { signal }) => untilAbort(signal), 'Done.'], shared);
    const b = scriptedEngine(['Done.', 'Done.'], shared);
    const first = a.engine.run('One', { ...ann, sessionId: 's' });
    await expect.poll(() => a.model.requests.length).toBe(1);
    expect((await b.engine.run('Two', ann)).error).toMatchObject({ code: 'QUOTA_EXCEEDED', retryable: true });
    expect((await b.engine.run('Hi', bob)).status).toBe('success');
    expect((await a.engine.run('Instead', { ...ann, sessionId: 's' })).status).toBe('success');
    expect((await first).error.code).toBe('SUPERSEDED');
    expect((await b.engine.run('Two', ann)).status).toBe('success');
  });
});

test('quotas may be a function of the principal, and one that fails refuses the run', async () => {
  const quotas = async ({ plan }) => {
    if (!plan) throw new Error('no such customer');
    return { user: { dollarsPerDay: plan === 'free' ? 0 : 5 } };
  };
  const { engine } = scriptedEngine([using(1)], { models, quotas });
  const codeOn = async (plan) => (await engine.run('Hi', { principal: { userId: 'ann', plan } })).error?.code;
  expect([await codeOn('free'), await codeOn(undefined), await codeOn('paid')]).toEqual([
    'QUOTA_EXCEEDED',
    'HOOK_FAILED',
    undefined,
  ]);
});

test('a model with no known price is refused under a quota in dollars, and has no cost without one', async () => {
  const { engine } = scriptedEngine([using(5)], {
    quotas: ({ userId }) => (userId === 'ann' ? { user: { dollarsPerDay: 5 } } : {}),
  });
  expect((await engine.run('Hi', ann)).error.message).toMatch(/price of mock is not known.*models\.prices/);
  expect((await engine.run('Hi', bob)).metadata).not.toHaveProperty('cost');
  expect(await engine.usage(bob.principal)).toMatchObject([{ dollars: 0, calls: 1, unpricedCalls: 1 }]);
});

test('a loop stops at the quota, and its output has the cost of every call', async () => {
  const step = ({ maxOutputTokens }) => ({
    ...callTo('look', { at: maxOutputTokens }),
    usage: { input: 1, output: Math.min(400, maxOutputTokens) },
  });
  const { engine } = scriptedEngine(Array(9).fill(step), { models, quotas: { user: { dollarsPerDay: 1 } } });
  await addTool(engine, 'look', () => 'nothing');
  const { error, metadata } = await engine.run('Look', ann);
  expect(error.code).toBe('QUOTA_EXCEEDED');
  expect(metadata.cost).toBeGreaterThan(0.99);
  expect(metadata.cost).toBeLessThanOrEqual(1);
});

test.each([{ tokensPerMinute: 20_000 }, { dollarsPerDay: 0.02 }])(
  'a long session is compressed to stay within %j',
  async (user) => {
    const clock = new ManualClock(NOON);
    const reply = { text: 'A long answer. '.repeat(200), usage: { input: 1, output: 1 } };
    const prices = { mock: { input: 1, output: 0 } };
    const { engine, model } = scriptedEngine(Array(60).fill(reply), {
      clock,
      models: { prices },
      quotas: { user },
    });
    for (let turn = 0; turn < 15; turn++) {
      const running = engine.run('Go on', { ...ann, sessionId: 's' });
      const ended = running.then(({ status }) => status);
      await expect
        .poll(() => clock.skip(61_000).then(() => Promise.race([ended, 'waiting'])))
        .toBe('success');
    }
    expect(model.requests.length).toBeGreaterThan(15);
  },
);

test('the wait for a turn counts toward no time limit', async () => {
  const clock = new ManualClock(NOON);
  const { engine, events } = scriptedEngine([using(4_000), using(1)], {
    clock,
    models,
    quotas: { user: { tokensPerMinute: 5_000 } },
  });
  await engine.run('One', ann);
  const waiting = engine.run('Two', { ...ann, budget: { maxDurationMs: 1_000 } });
  await expect.poll(() => events.filter(({ type }) => type === 'llm_call_start').length).toBe(2);
  await clock.skip(61_000);
  expect((await waiting).status).toBe('success');
});

test('input that provider options add is reserved too', async () => {
  const { engine } = scriptedEngine([], { quotas: { user: { tokensPerMinute: 5_000 } } });
  const providerOptions = { mock: { documents: 'x'.repeat(6_000) } };
  expect((await engine.run('Hi', { ...ann, providerOptions })).error.code).toBe('QUOTA_EXCEEDED');
});

test('a fallback with no known price is passed over', async () => {
  const error = new GanglionError('PROVIDER_UNAVAILABLE', 'Overloaded', { details: { status: 503 } });
  const named = (id, defaultModel, script) =>
    Object.assign(new MockProviderAdapter(script, id), { defaultModel });
  const endingWith = async (...fallbacks) => {
    const providers = {
      mock: named('mock', 'mock', [{ error }]),
      odd: named('odd', 'unpriced', []),
      last: named('last', 'mock', [using(1)]),
    };
    const engine = testEngine({
      providers,
      models: { ...models, providerFallbackOrder: ['mock', ...fallbacks] },
      quotas: { user: { dollarsPerDay: 1 } },
    });
    return (await engine.run('Hi', ann)).error?.code;
  };
  expect([await endingWith('odd', 'last'), await endingWith('odd')]).toEqual([
    undefined,
    'PROVIDER_UNAVAILABLE',
  ]);
});

test('a caller who leaves a stream may begin the next run at once', async () => {
  const speaksOn = (_, { onText, signal }) => {
    onText('Well');
    return untilAbort(signal);
  };
  const { engine } = scriptedEngine([speaksOn, 'Done.'], {
    quotas: { user: { activeRuns: 1, dollarsPerDay: Number.POSITIVE_INFINITY } },
  });
  for await (const { type } of engine.runStream('One', ann)) if (type === 'delta') break;
  expect((await engine.run('Two', ann)).status).toBe('success');
});

test('a stopped call is estimated, marked so and counted', async () => {
  const speaksOn = (_, { onText, signal }) => {
    onText('x'.repeat(50));
    return untilAbort(signal);
  };
  const { engine, model } = scriptedEngine([speaksOn], { models });
  const running = engine.run('Hi', { ...ann, sessionId: 's' });
  await expect.poll(() => model.requests.length).toBe(1);
  await engine.cancel('s');
  expect((await running).metadata).toMatchObject({ cost: expect.closeTo(0.05), costIsEstimate: true });
  expect(await dollarsOf(engine, ann.principal)).toEqual([expect.closeTo(0.05)]);
});

test('a call that the provider refused costs nothing', async () => {
  const error = new GanglionError('PROVIDER_UNAVAILABLE', 'Overloaded', { details: { status: 503 } });
  const { engine, model } = scriptedEngine([{ error }, using(1)], {
    models,
    quotas: { user: { dollarsPerDay: 1 } },
  });
  expect((await engine.run('Hi', ann)).metadata.cost).toBe(0);
  await engine.run('Hi', ann);
  expect(model.requests[1].maxOutputTokens).toBe(1_000);
});

describe.each([
  [
    'openai',
    (body) => body.max_completion_tokens ?? body.max_tokens ?? body.max_output_tokens,
    'max_completion_tokens',
  ],
  ['anthropic', (body) => body.max_tokens, 'max_tokens'],
  ['gemini', (body) => body.generationConfig.maxOutputTokens],
  ['ollama', (body) => body.options.num_predict],
])('on %s', (family, limitIn, field) => {
  async function rig(route = {}) {
    const server = await strictServer(family, () => 'Done.');
    const engine = testEngine({
      providers: { [family]: server.settings },
      models: {
        prices: { m: models.prices.mock },
        capabilityMapping: { 'high-reasoning': { provider: family, model: 'm', ...route } },
      },
      quotas: { user: { dollarsPerDay: 2 } },
    });
    return { server, engine };
  }

  test('the lowered limit is in the request, and the reported usage is charged', async () => {
    const { server, engine } = await rig();
    const { status, metadata } = await engine.run('Hi', ann);
    expect([status, limitIn(server.requests.at(-1).body)]).toEqual(['success', 2_000]);
    expect(await dollarsOf(engine, ann.principal)).toEqual([
      expect.closeTo(metadata.tokenUsage.output / 1_000),
    ]);
  });

  test.runIf(field)('provider options cannot raise it', async () => {
    const { server, engine } = await rig();
    const { error } = await engine.run('Hi', { ...ann, providerOptions: { [family]: { [field]: 9_000 } } });
    expect(error).toMatchObject({ code: 'INVALID_CONFIG', message: expect.stringContaining('quota') });
    expect(server.requests).toEqual([]);
  });
});

test('over HTTP a spent budget is 429 with Retry-After, and a token reads its own usage alone', async () => {
  const clock = new ManualClock(NOON);
  const { engine } = scriptedEngine([allThatIsAllowed], {
    clock,
    models,
    quotas: { user: { dollarsPerDay: 1 } },
  });
  const as = await served(engine);
  const client = await as(ann.principal);
  expect((await client('/sessions', { input: 'One' })).body.output.metadata.cost).toBe(1);
  const refused = await client.open('/sessions', { input: 'Two' });
  expect([refused.status, refused.headers.get('retry-after')]).toEqual([429, String(12 * 3_600)]);
  expect((await refused.json()).error.code).toBe('QUOTA_EXCEEDED');

  const days = [{ day: '2026-03-01', dollars: 1 }];
  expect((await client('/usage')).body).toMatchObject({ days });
  expect((await (await as({ orgId: 'acme' }))('/usage?userId=ann')).body).toMatchObject({ days });
  expect((await (await as(bob.principal))('/usage?userId=ann')).status).toBe(403);
  expect((await (await as({ orgId: 'globex', uses: ['admin'] }))('/usage?orgId=acme')).status).toBe(403);
});
