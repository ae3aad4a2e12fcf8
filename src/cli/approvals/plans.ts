import type { PlanReview } from '../../protocol/plan.js';
import type { Terminal } from '../render/terminal.js';
import type { Prompter } from './prompter.js';

const CHOICES = [
  ['approve', 'y', 'yes', 'a'],
  ['revise', 'r'],
] as const;

/** Asks what to do with the plan that the turn's renderer has just shown. With no terminal, nothing runs. */
export function reviewPlan(terminal: Terminal, prompter: Prompter): Promise<PlanReview> {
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
