import fc from 'fast-check';
import { GanglionError } from 'ganglion';
import { arbitraries } from 'ganglion/testing';
import { expect, test } from 'vitest';
import { isPaired, isSummaryCall, prose } from '../context/rig.js';
import { plans, verdict } from '../plans/script.js';
import { addTool, shownText, testEngine } from '../support/engine.js';

const any = arbitraries(fc);
const MAX_STEPS = 4;
const MAX_RETRIES = 2;

const amount = fc.record({ amount: fc.integer({ min: 1, max: 9 }) });
const TOOLS = { look: amount, pay: amount, wipe: amount, admin: amount, broken: amount };
const AMOUNT = { type: 'object', properties: { amount: { type: 'integer' } }, required: ['amount'] };

const turn = fc.record({
  prompt: fc.constantFrom('Hello', 'Hello', 'plan it', 'plan it', 'forbidden', prose(500)),
  script: any.script(TOOLS, { maxSteps: 5 }),
  plan: any.planSteps({ look: amount, pay: amount, broken: amount }, { maxSteps: 4 }),
  verdicts: fc.array(fc.constantFrom('pass', 'execution_issue', 'planning_issue'), { maxLength: 5 }),
  /** The model calls, by their number, at which the provider fails after some text. */
  outages: fc.uniqueArray(fc.nat(6), { maxLength: 3 }),
  approves: fc.boolean(),
  budget: fc.record({ maxToolCalls: fc.nat(8), maxTokens: fc.integer({ min: 100, max: 3_000 }) }),
  /** After how many chunks the caller cancels. */
  cancelAt: fc.option(fc.nat(30), { freq: 2, nil: undefined }),
});

/** An engine with every kind of guard, which logs what happens outside it. `play` runs one generated turn. */
async function world() {
  let now;
  let log;
  const chat = async (request, call) => {
    log.push({ type: 'model', request: { messages: [...request.messages] } });
    if (now.outages.includes(log.filter(({ type }) => type === 'model').length - 1)) {
      call.onText('A false start ');
      throw new GanglionError('PROVIDER_UNAVAILABLE', 'down');
    }
    const { text = '', toolCalls = [] } = replyTo(request);
    if (text) call.onText(text);
    log.push({ type: 'spent' });
    const calls = toolCalls.map((each, at) => ({ type: 'tool-call', id: `c${log.length}-${at}`, ...each }));
    return {
      message: { role: 'assistant', content: [...(text ? [{ type: 'text', text }] : []), ...calls] },
      finishReason: calls.length > 0 ? 'tool-calls' : 'stop',
      usage: { input: 90, output: 10 },
    };
  };
  const replyTo = (request) => {
    if (isSummaryCall(request)) return { text: 'What was said.' };
    if (request.system.includes('"plans"')) return { text: plans(now.plan) };
    if (request.system.includes('"verdict"')) return { text: verdict(now.verdicts.shift() ?? 'pass', 'why') };
    return (request.tools.length > 0 && now.script.shift()) || { text: 'The answer.' };
  };
  const engine = testEngine({
    providers: { mock: { id: 'mock', defaultModel: 'mock', chat } },
    intent: { additionalComplexPatterns: ['^plan'] },
    memory: { contextTokenLimit: 1_500 },
    models: { maxRetries: 1, retryDelayMs: 0 },
    observability: { maskSensitiveData: false },
    runtime: { toolLoop: { maxSteps: MAX_STEPS } },
    validation: { maxRetries: MAX_RETRIES },
  });
  const reads = { sideEffect: 'readonly' };
  const tools = {
    look: reads,
    broken: reads,
    pay: { requiresApproval: true },
    wipe: {},
    admin: { scopes: ['admin'] },
  };
  for (const [name, descriptor] of Object.entries(tools)) {
    const execute = (input) => {
      log.push({ type: 'tool', name, input });
      if (name === 'broken') throw new Error('It broke.');
      return prose(200);
    };
    await addTool(engine, name, execute, { ...descriptor, inputSchema: AMOUNT });
  }
  engine.registerSafetyPolicy(({ content }) => {
    log.push({ type: 'safety' });
    return { passed: content !== 'forbidden' };
  });
  engine.onApproval(({ tool }) => log.push({ type: 'approval', tool }) && now.approves);
  engine.useEmitter({ emit: ({ type }) => void (type === 'compression' && log.push({ type })) });

  async function play(sessionId, given) {
    [now, log] = [structuredClone(given), []];
    const stop = new AbortController();
    const context = {
      sessionId,
      signal: stop.signal,
      budget: now.budget,
      scopes: ['read', 'write'],
      allowTools: ['look', 'pay', 'admin', 'broken'],
    };
    const chunks = [];
    for await (const chunk of engine.runStream(now.prompt, context))
      if (chunks.push(chunk) - 1 === now.cancelAt) stop.abort();
    return { chunks, log, output: chunks.at(-1).output };
  }
  return { engine, play };
}

test('whatever the model, the tools and the caller do, every run keeps its promises', async () => {
  const { engine, play } = await world();
  const seen = new Set();
  const property = fc.asyncProperty(fc.array(turn, { minLength: 1, maxLength: 4 }), async (turns) => {
    const sessionId = crypto.randomUUID();
    for (const given of turns) {
      const { chunks, log, output } = await play(sessionId, given);
      const all = (type) => log.filter((entry) => entry.type === type);

      expect(
        chunks.filter(({ type }) => type === 'done'),
        'one output, at the end',
      ).toEqual([chunks.at(-1)]);
      expect(output.error?.code).not.toBe('INTERNAL');
      if (output.status === 'success')
        expect(shownText(chunks).endsWith(output.content), 'the answer is shown').toBe(true);

      if (log.length > 0) expect(log[0], 'safety comes first').toEqual({ type: 'safety' });
      if (given.prompt === 'forbidden') expect(log.slice(1), 'a refused request goes no further').toEqual([]);
      const stored = (await engine.sessions.read(sessionId))?.turns.at(-1);
      // A request that is cancelled before it has passed the policy is not kept.
      if (stored?.requestId === output.requestId) expect(stored.output, 'the journal').toEqual(output);
      else expect(log.slice(1), 'work that left no record').toEqual([]);

      let approved = 0;
      for (const { type, name, tool, input } of log) {
        if (type === 'approval' && tool === 'pay' && given.approves) approved++;
        if (type !== 'tool') continue;
        expect(['look', 'pay', 'broken'], 'tools in scope and on the allow-list').toContain(name);
        expect(Number.isInteger(input.amount), 'an input that fits the schema').toBe(true);
        if (name === 'pay') expect(approved--, 'an approval for each payment').toBeGreaterThan(0);
      }

      expect(all('tool').length, 'tool calls').toBeLessThanOrEqual(given.budget.maxToolCalls);
      expect(output.metadata.tokenUsage.total, 'tokens').toBeLessThan(given.budget.maxTokens + 100);
      expect(all('spent').length, 'model calls').toBeLessThanOrEqual(Math.ceil(given.budget.maxTokens / 100));
      const executions = chunks.filter(({ type, phase }) => type === 'phase-enter' && phase === 'execution');
      expect(executions.length, 'attempts').toBeLessThanOrEqual(1 + MAX_RETRIES);
      expect(
        chunks.filter(({ step }) => step > MAX_STEPS),
        'steps past the cap',
      ).toEqual([]);

      expect(
        all('model').filter(({ request }) => !isPaired(request)),
        'unpaired histories',
      ).toEqual([]);

      for (const { type, name } of log) seen.add(name ?? type);
      seen.add(output.error?.code ?? output.status).add(`${executions.length} attempts`);
    }
  });
  await fc.assert(property, { seed: 1, numRuns: 150 });

  // A generator that missed these would prove nothing about them.
  const endings = ['success', 'CANCELLED', 'SAFETY_VIOLATION', 'BUDGET_EXHAUSTED', 'PROVIDER_UNAVAILABLE'];
  expect([...seen]).toEqual(
    expect.arrayContaining([...endings, 'compression', 'pay', 'broken', '3 attempts']),
  );
});
