import { DEFAULT_CAPABILITY } from '../providers/router.js';
import type { Run } from './run/run.js';

/** Phase 4: fails early, and by name, if the model that the run needs is not set up. */
export function precheck(run: Run): void {
  run.services.models.resolve(DEFAULT_CAPABILITY).adapter.checkReady?.();
}
