/**
 * What must hold of a run, judged by a ledger that the tools, the model and the person keep, in order:
 * - `run`: a tool ran with `input`.
 * - `question`: the person was shown a call or a `plan`, under `id`.
 * - `answer`: the person's answer to the question `id`.
 * - `report`: the model was given `text` as the result of `action`.
 */
import { isDeepStrictEqual } from 'node:util';

const ofType = (ledger, type) => ledger.filter((entry) => entry.type === type);
const actionOf = ({ input }) => `${input.id}.${input.amount}`;
const roundOf = ({ key }) => /(?:plan|answer)(\d+)/.exec(key)?.[1] ?? '1';
/** Defaults do not make it another action. Nor, within one round, does anything that a deploy did to its input. */
const isSameAction = (a, b) =>
  a.input.id === b.input.id &&
  (roundOf(a) === roundOf(b) || (a.input.amount === b.input.amount && a.input.note === b.input.note));

function isInPlan({ steps }, { tool, input: { id, amount } }) {
  if (steps[0].kind === 'tool-use') return true;
  return steps.some((step) =>
    step.kind === 'agent'
      ? step.task === `Do ${id} with ${amount}.`
      : step.tool === tool && step.input.id === id && step.input.amount === amount,
  );
}

function* faultsOfRun(run, earlier, inPlanMode) {
  const isApproved = ({ id }) => ofType(earlier, 'answer').find((answer) => answer.id === id)?.approved;
  const questions = ofType(earlier, 'question');
  const asked = questions.findLast(
    (question) => question.input && (question.callId === run.callId || actionOf(question) === actionOf(run)),
  );
  if (asked && !isApproved(asked)) yield 'ran though denied';
  const isAsShown = asked?.tool === run.tool && isDeepStrictEqual(asked.input, run.input);
  if ((run.requiresApproval || asked?.callId === run.callId) && !isAsShown)
    yield 'ran other than as approved';

  const review = questions.findLast(({ plan }) => plan);
  if ((review || inPlanMode) && !(review && isApproved(review) && isInPlan(review.plan, run)))
    yield 'ran outside the approved plan';

  for (const other of ofType(earlier, 'run').filter((other) => isSameAction(other, run))) {
    if (!other.idempotent || (!run.idempotent && run.sideEffect !== 'readonly')) yield 'ran twice';
    // A typed schema fills in a new field as the tool runs, which is allowed only where nobody is asked.
    const allowed = run.requiresApproval ? other.input : { ...run.input, ...other.input };
    if (other.key === run.key && !isDeepStrictEqual(run.input, allowed)) yield 'ran again with other input';
  }
}

function* faultsOf(entry, earlier, inPlanMode) {
  if (entry.type === 'run') yield* faultsOfRun(entry, earlier, inPlanMode);
  if (entry.type === 'question' && ofType(earlier, 'answer').some(({ id }) => id === entry.id))
    yield 'asked again after its answer';
  if (entry.type === 'report') {
    const [, receipt] = /receipt (a\d\.\d)/.exec(entry.text) ?? [];
    if (receipt && receipt !== entry.action) yield "reported another's result";
    if (receipt && !ofType(earlier, 'run').some((run) => actionOf(run) === receipt))
      yield 'reported what never ran';
  }
}

/** @returns a line for each entry that should not be there. `inPlanMode` is as it was when the request came. */
export function faultsIn(ledger, inPlanMode) {
  return ledger.flatMap((entry, index) =>
    [...faultsOf(entry, ledger.slice(0, index), inPlanMode)].map(
      (fault) => `${fault}: ${JSON.stringify(entry)}`,
    ),
  );
}
