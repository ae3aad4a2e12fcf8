import { GanglionError } from '../protocol/errors.js';
import type { Run } from './run/run.js';

/** Phase 8: every step must have completed, and the answer must say something. */
export function validate(run: Run): void {
  for (const result of run.results.values()) {
    if (result.status === 'failed') throw GanglionError.fromInfo(result.error);
    if (result.text.trim() === '')
      throw new GanglionError('PROVIDER_REJECTED', 'The model gave an empty answer. Rephrase the request.');
  }
}
