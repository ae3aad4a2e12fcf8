import fc from 'fast-check';
import { afterAll, expect, test } from 'vitest';
import { startRedis } from '../../scripts/servers/launch.js';
import { GanglionError } from '../../src/protocol/errors.js';
import { addTool, collect, scriptedEngine, shownText, testNeuron } from '../support/engine.js';
import { IDS } from './journal.js';
import { actorFor, COST, KINDS, prose } from './scenarios.js';
import { localStore, redisStore } from './stores.js';

const SEED = Number(process.env.GANGLION_CUT_SEED ?? 1);
const RUNS = Number(process.env.GANGLION_CUT_RUNS ?? 1);
/** The stores differ in how they keep records and tasks, and not in how a run is replayed. */
const ON_REDIS = process.env.GANGLION_CUT_SEED
  ? Object.keys(KINDS)
  : ['approvals', 'neuron tools', 'plan review'];

let redis;
afterAll(async () => (await redis)?.stop());

const READS = { sideEffect: 'readonly', idempotent: true };
const SENDS = { sideEffect: 'write', idempotent: false, requiresApproval: false };
const fail = (retryable) => {
  throw new GanglionError(retryable ? 'TOOL_TIMEOUT' : 'TOOL_INVALID_INPUT', 'It went wrong.');
};
const TOOLS = {
  look: [READS, () => 'seen'],
  long: [READS, ({ id }) => `${id} ${prose(300)}`],
  flaky: [READS, (_, isFirstRound) => (isFirstRound ? fail(true) : 'fine')],
  broken: [READS, () => fail(false)],
  save: [{ ...SENDS, idempotent: true }, () => 'saved'],
  send: [SENDS, () => 'sent'],
  asks: [{ ...SENDS, requiresApproval: true }, () => 'sent'],
  denied: [{ ...SENDS, requiresApproval: true }, () => 'sent'],
};

/** Takes a scenario to its end in a new engine on `store`, and gives all that the outside world saw of it. */
async function play(scenario, store, { earlierTurns = 0 } = {}) {
  const seen = { asked: [], ran: [], questions: [], tasks: [] };
  const { engine } = scriptedEngine(Array(200).fill(actorFor(scenario, seen.asked)), {
    ...store.settings,
    models: { maxRetries: 0 },
    budget: { maxToolCalls: 200 },
    intent: { additionalComplexPatterns: ['^plan'] },
    memory: scenario.earlierTurns && { contextTokenLimit: 2_000 },
  });
  const handsOver = scenario.handsOver && !scenario.review;
  for (const [name, [descriptor, execute]] of Object.entries(TOOLS)) {
    if (scenario.earlierTurns && name !== 'long') continue;
    const observed = async (input, { key }) => {
      const once = !descriptor.idempotent;
      const isNoted =
        once && (await store.journal()).some((record) => record.type === 'tool-start' && record.key === key);
      seen.ran.push({ key, name, id: input.id, once, isNoted });
      return execute(input, key.startsWith(handsOver ? 'plan2:' : 'plan1:'));
    };
    await addTool(engine, name, observed, descriptor);
  }
  await engine.registry.register({
    kind: 'agent',
    name: 'worker',
    description: 'Works',
    instructions: 'Work.',
    maxDepth: 2,
  });
  const neurons = await Promise.all(
    Object.entries({ 'core/look': READS, 'core/send': SENDS })
      .filter(([type]) => JSON.stringify(scenario).includes(type))
      .map(([type, traits]) =>
        testNeuron(engine, { type, description: type, ...traits }, ({ id }) => seen.tasks.push(id) && 'done'),
      ),
  );
  engine.onApproval(({ id, tool }) => seen.questions.push(id) && tool !== 'denied');
  engine.onPlanReview(({ id, plan }) => {
    seen.questions.push(id);
    const sendsBack = scenario.trouble === 'sent-back' && JSON.stringify(plan).includes('report-0');
    return sendsBack ? { action: 'revise', feedback: 'Again' } : { action: 'approve' };
  });

  for (let turn = 0; turn < earlierTurns; turn++)
    await engine.run(`turn-${turn} ${prose(160)}`, { sessionId: IDS.sessionId });
  seen.asked.length = 0;
  const context = { ...IDS, planMode: scenario.review, budget: scenario.budget };
  const chunks = await collect(
    engine.runStream(scenario.loop || handsOver ? 'Do main.' : 'plan it', context),
  );
  await Promise.all(neurons.map((neuron) => neuron.stop()));
  await engine.dispose();
  return { ...seen, output: chunks.at(-1).output, shown: shownText(chunks), journal: await store.journal() };
}

function outcomeOf({ output: { status, content, steps, error, metadata }, shown }, { earlierTurns }) {
  const calls = metadata.toolCalls.map(({ name, errorCode }) => `${name} ${errorCode}`).sort();
  // What is recalled from the compressed history changes a prompt's size, and so when the next summary is due.
  const usage = earlierTurns ? undefined : metadata.usageByStep;
  return { status, content, shown, steps, code: error?.code, calls, usage };
}

function checkRecovery(scenario, whole, kept, resumed) {
  const own = kept.filter(({ requestId }) => requestId === IDS.requestId);
  const keysOf = (type) => own.filter((record) => record.type === type).map(({ key }) => key);
  const [started, finished, decided] = ['tool-start', 'tool-result', 'approval-result'].map(keysOf);
  expect(resumed.journal.slice(0, kept.length), 'the journal only grows').toEqual(kept);
  expect(
    resumed.journal.filter(({ type, requestId }) => type === 'output' && requestId === IDS.requestId),
    'outputs',
  ).toHaveLength(1);

  const said = JSON.stringify(own);
  expect(
    resumed.asked.filter(({ label }) => said.includes(label)),
    'model calls made again',
  ).toEqual([]);
  expect(
    resumed.ran.filter(({ key }) => finished.includes(key)),
    'tool calls made again',
  ).toEqual([]);
  const answered = own.filter(({ type, key }) => type === 'approval-start' && decided.includes(key));
  const answeredIds = answered.map(({ input: chunk }) => chunk.id ?? chunk.request.id);
  expect(
    resumed.questions.filter((id) => answeredIds.includes(id)),
    'questions asked again',
  ).toEqual([]);

  // At worst, every call that had started took effect.
  const before = whole.ran.filter(({ key, once }) => once && started.includes(key));
  const effects = [...before, ...resumed.ran.filter(({ once }) => once)].map(({ id }) => id);
  expect(effects, 'side effects').toEqual([...new Set(effects)]);
  // The copied store has every task of the run, so a run that keeps its id has only to rejoin them.
  expect(resumed.tasks.toSorted(), 'tasks run').toEqual(own.length > 0 ? [] : whole.tasks.toSorted());

  const replies =
    own.filter(({ type, value }) => type === 'model-result' && value).length +
    resumed.asked.filter(({ fails }) => !fails).length;
  expect(resumed.output.metadata.tokenUsage.total, 'tokens').toBe(replies * (COST.input + COST.output));

  const inDoubt = before.filter(({ key }) => !finished.includes(key)).map(({ key }) => key);
  const unknown = resumed.journal.filter(({ error }) => error?.code === 'OUTCOME_UNKNOWN');
  expect(
    unknown.map(({ key }) => key),
    'unknown outcomes',
  ).toEqual(expect.arrayContaining(inDoubt));
  if (inDoubt.length === 0) {
    expect(outcomeOf(resumed, scenario)).toEqual(outcomeOf(whole, scenario));
    expect(replies, 'replies in all').toBeLessThanOrEqual(whole.asked.length);
  } else if (scenario.loop) {
    expect(resumed.output.content).toBe(whole.output.content);
  } else {
    expect([undefined, 'OUTCOME_UNKNOWN']).toContain(resumed.output.error?.code);
  }
}

const scenarios = Object.entries(KINDS).flatMap(([kind, arbitrary], index) =>
  fc
    .sample(arbitrary, { seed: SEED * 100 + index, numRuns: RUNS })
    .flatMap((scenario, run) =>
      ['files', ...(ON_REDIS.includes(kind) ? ['Redis'] : [])].map((where) => [kind, where, run, scenario]),
    ),
);

test.each(scenarios)(
  `a run with %s recovers from a cut after each record, in %s (seed ${SEED}, run %i)`,
  async (_kind, where, _run, scenario) => {
    if (where === 'Redis') redis ??= startRedis();
    const store = where === 'Redis' ? redisStore((await redis).url) : localStore();
    const whole = await play(scenario, store, scenario);
    const { journal, output, asked, ran } = whole;
    expect([output.status, output.error?.code]).toEqual(
      scenario.budget ? ['failed', 'BUDGET_EXHAUSTED'] : ['success', undefined],
    );
    expect(
      ran.filter(({ once, isNoted }) => once && !isNoted),
      'calls that ran ahead of the journal',
    ).toEqual([]);
    if (scenario.trouble) expect(output.content).not.toBe('draft-0-0');
    if (scenario.earlierTurns) {
      expect(journal.map(({ type }) => type)).toContain('checkpoint');
      expect(asked.filter(({ label }) => label.startsWith('<summary main')).length).toBeGreaterThan(1);
    }

    const cutTo = await store.cutter();
    const first = journal.findIndex(({ requestId }) => requestId === IDS.requestId);
    for (let length = first; length <= journal.length; length++) {
      const kept = journal.slice(0, length);
      const resumed = await play(scenario, await cutTo(kept));
      try {
        checkRecovery(scenario, whole, kept, resumed);
      } catch (error) {
        const { type, key = '' } = kept.at(-1);
        error.message = `After record ${length} (${type} ${key}) of ${JSON.stringify(scenario)}: ${error.message}`;
        throw error;
      }
    }
  },
);
