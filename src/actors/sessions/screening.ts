/** A message that would replace a run is checked while that run goes on, so that one which is refused leaves it alone. */
import { boundOf, defaultOutputLimit } from '../../agent/model/meter.js';
import { leadOf } from '../../agent/sub-agents.js';
import { produceOutput } from '../../phases/output.js';
import { checkModel, checkOutputSchema } from '../../phases/precheck.js';
import { screenInput } from '../../phases/safety.js';
import type { PipelineRun } from '../../plans/state.js';
import { leavesRunOpen, toErrorInfo } from '../../protocol/errors.js';
import { textOf } from '../../protocol/messages.js';
import { DEFAULT_CAPABILITY } from '../../providers/router.js';

/**
 * Makes the safety phase's checks ahead of it, and those of the request's settings, which would otherwise fail it later.
 * `stopped` aborts if it is cancelled. @returns whether it passed. If not, the run has its output. It never rejects.
 */
export async function screen(run: PipelineRun, stopped: AbortSignal): Promise<boolean> {
  try {
    run.phase = 'safety';
    stopped.throwIfAborted();
    await screenInput(run, stopped);
    const lead = leadOf(run);
    checkModel(run);
    await checkOutputSchema(run);
    await checkAffordable(run, lead?.model);
    stopped.throwIfAborted();
    // This takes over the place of the run in progress, so a cancellation from here on comes too late to spare that one.
    await run.takePlace();
    if (leavesRunOpen(stopped.reason)) throw stopped.reason;
    run.isScreened = true;
    return true;
  } catch (thrown) {
    const error = toErrorInfo(thrown);
    run.phase = 'output';
    run.abort(error);
    await produceOutput(run, error, stopped);
    return false;
  }
}

/** A message whose text alone is more than its quotas have room for would fail at its first model call. */
async function checkAffordable(run: PipelineRun, capability = DEFAULT_CAPABILITY): Promise<void> {
  const allowance = await run.allowance();
  if (!allowance?.limitsCalls) return;
  const route = run.route(capability);
  const input = Buffer.byteLength(textOf(run.request.message));
  await allowance.check(await boundOf(run.services.models, route, input, defaultOutputLimit(route.model)));
}
