import type { Run } from '../agent/run/run.js';
import { APPROVAL, MODEL, TOOL, WASTE } from '../context/run-steps.js';
import { errorInfo, GanglionError } from '../protocol/errors.js';
import { RESERVED_NAMES } from '../protocol/tool.js';

export const FORGOTTEN = errorInfo('CANCELLED', 'The user for whom this request ran has been forgotten.');

/** Phase 1: starts the clock. A resumed run goes on from the budget that it had used, and withdraws its text. */
export function openSession(run: Run): void | Promise<void> {
  run.budget.watch(run.clock);
  run.clock.start(run.recorded?.log.activeMs ?? 0);
  if (run.recorded) return restore(run);
}

/** A run often comes back before its neurons do. It must find the same tools, and its tasks then wait for them. */
async function restore(run: Run): Promise<void> {
  run.stream.push({ type: 'reset', reason: 'recovery' });
  chargeRecorded(run);
  if (await isOfForgottenGuest(run)) throw GanglionError.fromInfo(FORGOTTEN);
  run.toolSources = [
    ...run.toolSources,
    await run.services.recentNeuronTools(run.request.settings.principal ?? {}),
  ];
  await run.flush();
}

/** Forgetting a user deletes their own sessions, and cannot find a run of theirs that waits in someone else's. */
async function isOfForgottenGuest({
  conversation: { header },
  recorded,
  request,
  services,
}: Run): Promise<boolean> {
  const { userId, orgId } = request.settings.principal ?? {};
  const isGuest = userId !== undefined && (userId !== header?.userId || orgId !== header.orgId);
  return isGuest && services.revocations.hasUserSince({ userId, orgId }, recorded?.request.at ?? 0);
}

/**
 * Charges a resumed run for all that its journal holds, before any of it is replayed. Charged along the way,
 * one branch could spend what another had spent already, and what replay skips would be free.
 */
function chargeRecorded({ steps: { log }, budget }: Run): void {
  for (const { result, labels, within } of log.all(MODEL)) {
    if (result?.value) budget.spend(result.value, labels.stepId ?? labels.phase ?? 'execution');
    if (within !== undefined) budget.countToolCall(within);
  }
  for (const { result } of log.all(WASTE)) budget.spendDollars(result?.value ?? {});
  for (const { key, identity, labels } of log.all(APPROVAL)) {
    if (identity.name !== undefined) budget.countToolCall(labels.call ?? key);
  }
  for (const { key, identity, result } of log.all(TOOL)) {
    const code = result?.value?.error?.code;
    const isReserved = RESERVED_NAMES.includes(identity.name ?? '') && code !== 'TOOL_NOT_FOUND';
    if (!isReserved && code !== 'BUDGET_EXHAUSTED') budget.countToolCall(key);
  }
}
