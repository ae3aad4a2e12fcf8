import fc from 'fast-check';
import { afterAll, expect, test } from 'vitest';
import { startRedis } from '../../scripts/servers/launch.js';
import { withTimeout } from '../../src/util/waiting.js';
import { IDS } from './journal.js';
import { faultsIn } from './ledger.js';
import { BREAKING, CHANGES, deploy, HARMLESS, REQUEST, scenarioOf } from './programs.js';
import { localStore, redisStore } from './stores.js';

const SEED = Number(process.env.GANGLION_CUT_SEED ?? 1);
const RUNS = Number(process.env.GANGLION_CUT_RUNS ?? 2);
/** How many deploys are tried at each cut. */
const DEPLOYS = Number(process.env.GANGLION_CUT_DEPLOYS ?? 2);
const ROUTES = ['loop', 'planner', 'template', 'hand-over'];
const NAMES = Object.keys(CHANGES);
/** Replies and plans are replayed, so it takes this to give a started step another identity. Chance seldom would. */
const OTHER_INPUT = ['a new field with a default', 'approval switched on'];

let redis;
afterAll(async () => (await redis)?.stop());

/**
 * Takes the run to its end under `program`, adding to `ledger`. The questions in `open` are answered from outside,
 * by their ids alone, and any others by `approves`.
 */
async function play(scenario, program, store, { ledger, approves, open = [], approvesOpen }) {
  const note = async (entry) => {
    ledger.push(entry);
    entry.stored = (await store.journal()).length;
  };
  const engine = await deploy(scenario, program, store.settings, note);
  const answer = async (question) => {
    if (open.some(({ id }) => id === question.id)) return new Promise(() => {});
    await note({ ...question, type: 'question' });
    const approved = approves(question);
    ledger.push({ type: 'answer', id: question.id, approved });
    return approved;
  };
  const reviewOf = (approved) => ({ action: approved ? 'approve' : 'reject' });
  engine.onApproval(answer);
  engine.onPlanReview(async (question) => reviewOf(await answer(question)));

  const finish = async () => {
    for (const [index, { id, plan }] of open.entries()) {
      ledger.push({ type: 'answer', id, approved: approvesOpen });
      const isTaken = await (plan
        ? engine.reviewPlan(id, reviewOf(approvesOpen))
        : engine.approve(id, approvesOpen));
      // The first answer wakes the run, which may then end before the next.
      if (index === 0) expect(isTaken, 'the answer is taken').toBe(true);
    }
    return engine.run(REQUEST, IDS);
  };
  try {
    return await withTimeout(finish, { ms: 20_000, onTimeout: () => new Error('The run never ended.') });
  } finally {
    await engine.dispose();
  }
}

/**
 * The ledger as a crash with `kept` in the store leaves it, at worst: with all that was done before the store had more.
 * The journal is asked only which questions and answers reached it.
 */
function ledgerAt(whole, kept) {
  const starts = kept.filter(({ type }) => type === 'approval-start');
  const keyOf = (id) => starts.find(({ input }) => (input.id ?? input.request.id) === id)?.key;
  const isAnswered = (id) => kept.some(({ type, key }) => type === 'approval-result' && key === keyOf(id));
  const ledger = whole.filter(({ type, id, stored }) => {
    if (type === 'answer') return isAnswered(id);
    return type === 'question' ? keyOf(id) : type === 'run' && stored <= kept.length;
  });
  return { ledger, open: ledger.filter(({ type, id }) => type === 'question' && !isAnswered(id)) };
}

function checkEnding({ status, error, steps, metadata }, ledger, changes) {
  const ran = ledger.filter(({ type }) => type === 'run').map(({ input }) => input.id);
  const done = steps.filter(({ name, status }) => status === 'completed' && /^a\d$/.test(name));
  const failedCalls = metadata.toolCalls.flatMap(({ errorCode }) => errorCode ?? []);
  // An agent completes even if its call was refused.
  if (failedCalls.length === 0)
    expect(ran, 'completed steps').toEqual(expect.arrayContaining(done.map(({ name }) => name)));

  // Only a schema that fills in more than was shown is a reason to ask again.
  if (!changes.some((name) => BREAKING.includes(name))) {
    const again = ledger.filter(
      ({ type, input, id }) => type === 'question' && input && id.includes('again'),
    );
    expect(again, 'second questions').toEqual([]);
  }
  if (status === 'success') return;
  if (error?.code === 'REPLAY_DIVERGED' && changes.some((name) => BREAKING.includes(name))) {
    expect(error.message).toContain(`its step "${error.details.step}"`);
    return;
  }
  const excuses = [
    'OUTCOME_UNKNOWN',
    ...(ledger.some(({ approved }) => approved === false) ? ['TOOL_DENIED', 'PLAN_REJECTED'] : []),
    ...(changes.includes('a tool forbidden') ? ['TOOL_FORBIDDEN'] : []),
  ];
  // The failure that a hook made up is final only beside one that is.
  const causes = error && error.message !== 'Doubtful.' ? [error.code] : failedCalls;
  expect(
    causes.some((code) => excuses.includes(code)),
    `it ended as ${status} with ${error?.message ?? causes}`,
  ).toBe(true);
}

const cases = ROUTES.flatMap((route, index) =>
  fc
    .sample(scenarioOf(route), { seed: SEED * 100 + index, numRuns: RUNS, unbiased: true })
    .flatMap((scenario, run) =>
      ['files', ...(process.env.GANGLION_CUT_SEED || run === 0 ? ['Redis'] : [])].map((where) => ({
        route,
        where,
        run,
        scenario,
        seed: SEED * 100_000 + run * 100 + index * 2 + Number(where === 'Redis'),
      })),
    ),
);

/** A deploy makes one change or two. A third of them also sends the run back, since a second round is where work is repeated. */
const deployOf = ({ actions }) =>
  fc.record({
    changes: fc
      .tuple(
        fc.uniqueArray(fc.constantFrom(...NAMES), { minLength: 1, maxLength: 2 }),
        fc.constantFrom([], [], ['verdict moved on by 2']),
      )
      .map((lists) => [...new Set(lists.flat())]),
    tool: fc.constantFrom(...actions.map(({ tool }) => tool)),
    approvesOpen: fc.constantFrom(true, true, false),
  });

test.for(cases)(
  `a run by $route outlives a deploy after each record, in $where (seed ${SEED}, run $run)`,
  { timeout: 60_000 * DEPLOYS },
  async ({ where, scenario, seed }) => {
    if (where === 'Redis') redis ??= startRedis();
    const store = where === 'Redis' ? redisStore((await redis).url) : localStore();
    const { program, actions } = scenario;
    const whole = [];
    const approves = ({ input }) => !actions.find(({ id }) => id === input?.id)?.isDenied;
    const output = await play(scenario, program, store, { ledger: whole, approves });
    expect(faultsIn(whole, program.planMode), JSON.stringify(scenario)).toEqual([]);
    checkEnding(output, whole, []);

    const journal = await store.journal();
    const cutTo = await store.cutter();
    const deploys = fc.sample(deployOf(scenario), {
      seed,
      numRuns: journal.length * DEPLOYS,
      unbiased: true,
    });
    const first = journal.findIndex(({ type }) => type === 'request') + 1;
    for (let length = first; length < journal.length; length++) {
      const kept = journal.slice(0, length);
      const drawn = deploys.splice(0, DEPLOYS);
      const fixed = [HARMLESS, ...(kept.at(-1).type === 'tool-start' ? [OTHER_INPUT] : [])];
      drawn.push(...fixed.map((changes) => ({ ...drawn[0], changes })));
      for (const { changes, tool, approvesOpen } of drawn) {
        const changed = Object.assign({}, program, ...changes.map((name) => CHANGES[name](program, tool)));
        const { ledger, open } = ledgerAt(whole, kept);
        try {
          // The person now says yes to all that is new, so only the engine stands in the way of what was denied.
          const person = { ledger, open, approvesOpen, approves: () => true };
          const output = await play(scenario, changed, await cutTo(kept), person);
          expect(faultsIn(ledger, program.planMode)).toEqual([]);
          checkEnding(output, ledger, changes);
        } catch (error) {
          const { type, key = '' } = kept.at(-1);
          error.message = `After record ${length} (${type} ${key}), with ${changes.join(' and ')} (${tool}), in ${JSON.stringify(scenario)}: ${error.message}`;
          throw error;
        }
      }
    }
  },
);
