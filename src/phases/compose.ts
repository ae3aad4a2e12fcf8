import { failedOutput } from '../agent/run/request.js';
import { describePlan } from '../plans/report.js';
import type { PipelineRun } from '../plans/state.js';
import { type ErrorInfo, errorInfo } from '../protocol/errors.js';
import { imagePart } from '../protocol/messages.js';
import { type Artifact, type EngineOutput, GENERATED_IMAGE, type StepStatus } from '../protocol/output.js';

const MAX_LISTED_STEPS = 20;
const REJECTED = errorInfo('VALIDATION_FAILED', 'The result did not pass validation.');

/** Words a run's ending for an end user: always prose, with each step's status and what to do next. */
export function composeOutput(run: PipelineRun, error: ErrorInfo | undefined): EngineOutput {
  const { sessionId, requestId, traceId, deliveryMode } = run.request;
  const { structured, budget, artifacts } = run;
  const { answer, validation } = run.planning;
  const steps = stepsOf(run, error);
  const report = {
    steps,
    metadata: {
      toolCalls: run.toolCalls,
      durationMs: run.services.clock.now() - run.startedAt,
      tokenUsage: { ...budget.tokens },
      ...(budget.cost.dollars !== undefined && { cost: budget.cost.dollars }),
      ...(budget.cost.dollars !== undefined && budget.cost.isEstimate && { costIsEstimate: true }),
      usageByStep: budget.usageByStep(),
    },
    ...(artifacts.length > 0 && { artifacts }),
  };
  const ids = { sessionId, requestId, traceId, deliveryMode };
  const said = (status: EngineOutput['status'], content: string): EngineOutput => ({
    type: 'text',
    content,
    status,
    ...report,
    ...ids,
  });
  const done = new Set(steps.flatMap(({ name, status }) => (status === 'completed' ? name : [])));
  const earlier = [...run.planning.doneEarlier]
    .filter((name) => !done.has(name))
    .map((name): StepStatus => ({ name, status: 'completed' }));
  const account = (why: ErrorInfo) =>
    (run.planning.isPlanned && run.round > 0) || earlier.length > 0
      ? `${listOf([...earlier, ...steps])}\n\n${why.userMessage}`
      : why.userMessage;

  if (error) return { ...failedOutput(run.request, error), ...report, content: account(error) };
  if (!validation) {
    return said(
      'partial',
      `Here is the plan. Nothing has been run.\n\n${describePlan(run.planning.plan)}\n\nApprove it, or ask again without plan mode, to carry it out.`,
    );
  }
  if (validation.verdict === 'pass' && answer) {
    const isWhole = [...run.planning.results.values()].every(
      (result) => result.status === 'failed' || !result.cutBy,
    );
    const output = withMedia(said(isWhole ? 'success' : 'partial', answer.text), run.media);
    return structured ? { ...output, type: 'structured', value: structured.value } : output;
  }
  if (answer?.text.trim()) return said('partial', `${answer.text}\n\n${REJECTED.userMessage}`);
  const cause =
    [...run.planning.results.values()].flatMap((result) =>
      result.status === 'failed' && result.error.code !== 'STEP_SKIPPED' ? result.error : [],
    )[0] ?? REJECTED;
  if (done.size + earlier.length > 0) return said('partial', account(cause));
  return { ...said('failed', account(cause)), error: cause };
}

/** Adds what the answering model made, after the images that tools made, which leave the artifacts. */
function withMedia(given: EngineOutput, media: PipelineRun['media']): EngineOutput {
  const imageIn = ({ type, content }: Artifact) =>
    type === GENERATED_IMAGE ? imagePart.safeParse(content).data : undefined;
  const { artifacts: all = [], ...rest } = given;
  const generatedMedia = [...all.flatMap((artifact) => imageIn(artifact) ?? []), ...media];
  const [first] = generatedMedia;
  if (!first) return given;
  const artifacts = all.filter((artifact) => !imageIn(artifact));
  const output = { ...rest, ...(artifacts.length > 0 && { artifacts }) };
  const generatedImages = generatedMedia.filter((part) => part.type === 'image');
  const metadata = { ...output.metadata, generatedMedia, generatedImages };
  if (output.content.trim()) return { ...output, type: 'composite', metadata };
  return { ...output, type: first.type, content: `The answer is the attached ${first.type}.`, metadata };
}

function stepsOf({ planning: { plan, results } }: PipelineRun, error: ErrorInfo | undefined): StepStatus[] {
  return plan.steps.map(({ id, description: name }) => {
    const result = results.get(id);
    if (!result)
      return {
        name,
        status: 'skipped',
        reason: error?.userMessage ?? 'What it depends on has not been done.',
      };
    if (result.status === 'failed') {
      return {
        name,
        status: result.error.code === 'STEP_SKIPPED' ? 'skipped' : 'failed',
        reason: result.error.userMessage,
      };
    }
    return {
      name,
      status: 'completed',
      ...(result.cutBy && { reason: `The answer was cut short by ${result.cutBy}.` }),
    };
  });
}

function listOf(steps: StepStatus[]): string {
  const words = { completed: 'done', failed: 'failed', skipped: 'not done' };
  const failed = steps.filter(({ status }) => status === 'failed');
  // In a long plan, the failures come before the rest for a place in the list.
  const listed = new Set([...new Set([...failed, ...steps])].slice(0, MAX_LISTED_STEPS));
  const lines = steps
    .filter((step) => listed.has(step))
    .map(({ name, status }) => `- ${name}: ${words[status]}`);
  if (steps.length > MAX_LISTED_STEPS) lines.push(`- and ${steps.length - MAX_LISTED_STEPS} more`);
  return `I could not finish this request.\n\n${lines.join('\n')}`;
}
