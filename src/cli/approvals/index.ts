import type { Config } from '../../config/config.js';
import type { Engine } from '../../engine.js';
import type { Terminal } from '../render/terminal.js';
import { CallApprover } from './calls.js';
import { reviewPlan } from './plans.js';
import { Prompter } from './prompter.js';
import { ApprovalStore } from './store.js';

/** Puts the engine's questions about calls and plans to the person at the terminal. Ctrl+C at one cancels its run. */
export function installApprovals(engine: Engine, config: Config, terminal: Terminal): void {
  const approver = new CallApprover(new ApprovalStore(config), terminal);
  const prompterFor = (run: { sessionId: string; requestId: string }, signal: AbortSignal) =>
    new Prompter(terminal, signal, () => {
      // A prompt reads Ctrl+C as a key, so the command's own handlers would otherwise miss it.
      process.emit('SIGINT', 'SIGINT');
      return engine.cancel(run.sessionId, run.requestId);
    });

  engine.onApproval((request, { signal }) => approver.decide(request, prompterFor(request, signal)));
  engine.onPlanReview((request, { signal }) => reviewPlan(terminal, prompterFor(request, signal)));
}
