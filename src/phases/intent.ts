import { textOf } from '../protocol/messages.js';
import type { Run } from './run/run.js';

const SUMMARY_LENGTH = 200;

/** Phase 3: costs no model call. When tools are at hand, the answering call decides whether to use them. */
export function analyseIntent(run: Run): void {
  run.intent = {
    complexity: run.gate.permitted().length > 0 ? 'complex' : 'simple',
    intent: textOf(run.request.message).slice(0, SUMMARY_LENGTH),
  };
}
