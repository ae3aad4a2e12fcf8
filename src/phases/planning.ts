import type { Run } from './run/run.js';

/** Phase 5: chooses the sub-flow that answers. A plan always has at least one step. */
export function plan(run: Run): void {
  const kind = run.intent?.complexity === 'complex' ? 'tool-use' : 'direct-answer';
  run.plan = { steps: [{ id: 'answer', kind, description: 'Answer the request', dependsOn: [] }] };
}
