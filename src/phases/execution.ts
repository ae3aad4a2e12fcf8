import { recentHistory, SYSTEM_PROMPT } from '../context/prompt.js';
import { MAIN_THREAD } from '../protocol/journal.js';
import { runToolLoop } from './flows/tool-loop.js';
import type { Run } from './run/run.js';

/** Phase 7: carries out the plan's steps. `direct-answer` is the tool loop with no tools on offer. */
export async function execute(run: Run): Promise<void> {
  for (const step of run.plan.steps) {
    const result = await runToolLoop(run, {
      thread: MAIN_THREAD,
      system: SYSTEM_PROMPT,
      messages: [...recentHistory(run.conversation.history), run.request.message],
      offersTools: step.kind === 'tool-use',
    });
    run.results.set(step.id, result);
  }
}
