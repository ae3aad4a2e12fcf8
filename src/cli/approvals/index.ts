import type { Config } from '../../config/config.js';
import type { Engine } from '../../engine.js';
import type { PlanReview } from '../../protocol/plan.js';
import type { Terminal } from '../render/terminal.js';
import { CallApprover } from './calls.js';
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

const CHOICES = [
  ['approve', 'y', 'yes', 'a'],
  ['revise', 'r'],
] as const;

/** Asks what to do with the plan that the turn's renderer has just shown. With no terminal, nothing runs. */
function reviewPlan(terminal: Terminal, prompter: Prompter): Promise<PlanReview> {
  return terminal.paused(async () => {
    if (!terminal.interactive)
      return {
        action: 'reject',
        reason: 'there is no terminal to review it at. Use a terminal, or turn plan mode off',
      };
    terminal.note('y approve · r revise · n reject', 'dim');
    for (;;) {
      const action = (await prompter.choice('Run this plan? [y/r/N] ', CHOICES)) ?? 'reject';
      if (action !== 'revise') return { action };
      const feedback = await prompter.line('What should change? ');
      if (feedback === undefined) return { action: 'reject' };
      if (feedback) return { action, feedback };
    }
  });
}
