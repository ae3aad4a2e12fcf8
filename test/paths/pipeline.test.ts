import { PathRunner, pathsOf } from 'ganglion/testing';
import { expect, test } from 'vitest';
import { PHASES } from '../../src/protocol/chunks.js';
import { planningEngine, plans, step, verdict } from '../plans/script.js';
import { callTo, collect, shownText } from '../support/engine.js';
import { isError, named, sent, statesOf, supervisorOf } from './internals.js';

const REVIEWS = { approved: { action: 'approve' }, revise: { action: 'revise', feedback: 'again' } };

/** What the path wants of the next run of a phase. */
const wanted = ({ path, next }, phase) =>
  path.steps
    .slice(next ? path.steps.indexOf(next) : path.steps.length)
    .find(({ event }) => event.type === `xstate.done.actor.${phase}`)?.event.output ?? {};

/** A model that says whatever keeps the run on its path. */
const follower = (runner) => () => {
  if (runner.state === 'planning')
    return plans([step('a', wanted(runner, 'graph-check').problem ? 'no-such-tool' : 'send')]);
  if (runner.state === 'validation') return verdict(wanted(runner, 'validation').verdict ?? 'pass', 'why');
  return wanted(runner, 'execution').needsPlan ? callTo('make-plan', { goal: 'all' }) : 'The answer.';
};

test.for(named(pathsOf('pipeline')))('%s', async ([, path]) => {
  const outputs = path.steps.map(({ event }) => event.output ?? {});
  const stop = new AbortController();
  const runner = new PathRunner(path, (step, actor) => {
    if (step.event.type === 'CANCEL') stop.abort();
    else if (isError(step)) actor.send(step.event);
  });
  const {
    engine,
    model,
    sent: sends,
  } = await planningEngine(Array(20).fill(follower(runner)), {
    inspect: runner.inspect,
    validation: { mode: 'always', maxRetries: 1 },
  });
  const { journals } = (await supervisorOf(engine)).host.store;
  const isUnanswered = outputs.some(({ outcome }) => outcome === 'unanswered');
  if (!isUnanswered) engine.onPlanReview(() => REVIEWS[wanted(runner, 'review').outcome ?? 'approved']);

  const planMode = outputs.some(({ needsReview }) => needsReview);
  const prompt = planMode || outputs.some(({ problem }) => problem) ? 'plan it' : 'Hello';
  const context = { sessionId: 's', signal: stop.signal, planMode };
  // A stream would wait for its reader's review.
  const ended = isUnanswered
    ? engine.run(prompt, context).then((output) => [{ type: 'done', output }])
    : collect(engine.runStream(prompt, context));
  await runner.finished();
  const chunks = await ended;

  const { output } = chunks.at(-1);
  expect(chunks.filter(({ type }) => type === 'done')).toEqual([chunks.at(-1)]);
  const phases = (type) => chunks.filter((chunk) => chunk.type === type).map(({ phase }) => phase);
  const onPath = statesOf(path).filter((state, at, all) => PHASES.includes(state) && state !== all[at - 1]);
  if (!isUnanswered) expect(phases('phase-enter').slice(0, onPath.length)).toEqual(onPath);
  expect(phases('phase-exit')).toEqual(phases('phase-enter'));

  const isCancelled = sent(path, 'CANCEL').length > 0;
  const isInvalid = outputs.filter(({ problem }) => problem).length > 1;
  const code = path.steps.some(isError)
    ? 'INTERNAL'
    : isCancelled
      ? 'CANCELLED'
      : isInvalid && 'INVALID_PLAN';
  expect(output.error?.code).toBe(code || undefined);
  if (!code && !isUnanswered) expect([output.status, shownText(chunks)]).toEqual(['success', output.content]);
  if (code && !statesOf(path).includes('planning')) expect(model.requests).toEqual([]);
  if (code || isUnanswered) expect(sends).toEqual([]);
  else expect(sends.length).toBeLessThanOrEqual(1);

  const records = await journals.read('s');
  const kept = (type) => records.filter((record) => record.type === type);
  const isAccepted = sent(path, 'xstate.error.actor.session').length === 0;
  expect([kept('request').length, kept('output').length]).toEqual(isAccepted ? [1, 1] : [0, 0]);
  if (isAccepted) expect(kept('output')[0].output).toEqual(output);
});
