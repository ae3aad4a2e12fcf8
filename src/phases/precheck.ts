import type { Run } from '../agent/run/run.js';
import { scopeOf } from '../agent/run/scope.js';
import { gateOf } from '../agent/tool-loop.js';
import { GanglionError, messageOf } from '../protocol/errors.js';
import { matches } from '../protocol/identity.js';
import { quotable } from '../protocol/text.js';
import { MAX_PROBLEM_LENGTH } from '../protocol/validation.js';
import { DEFAULT_CAPABILITY } from '../providers/router.js';
import { checkSchema } from '../tools/schema-checks.js';
import { ownerKeyOf } from '../util/turns.js';

/** Phase 4: fails early, and by name, if the model or the budget will not do, and warns of tools that are missing. */
export async function precheck(run: Run): Promise<void> {
  if (run.isResumed) await run.clock.whileWaiting(() => run.takePlace());
  const { allowTools = [] } = run.request.settings;
  checkModel(run);

  // A resumed run replays what it has paid for already.
  const exhausted = run.isResumed ? undefined : run.budget.checkTokens();
  if (exhausted) throw GanglionError.fromInfo(exhausted);

  const names =
    allowTools.length > 0
      ? gateOf(scopeOf(run))
          .permitted()
          .map(({ name }) => name)
      : [];
  const missing = allowTools.filter((pattern) => !names.some((name) => matches(pattern, name)));
  if (missing.length > 0)
    run.emit('warning', { message: 'Some tools in allowTools are not available.', tools: missing });

  await checkOutputSchema(run);
}

export function checkModel(run: Run): void {
  const { adapter, provider } = run.route(DEFAULT_CAPABILITY);
  if (run.services.models.fallbacksFor(DEFAULT_CAPABILITY, provider).length === 0) adapter.checkReady?.();
}

export async function checkOutputSchema({ request: { settings, typedOutput } }: Run): Promise<void> {
  // A zod schema checks the answer itself, so its JSON form need not compile.
  if (!settings.outputSchema || typedOutput) return;
  try {
    await checkSchema(settings.outputSchema, ownerKeyOf(settings.principal));
  } catch (cause) {
    throw new GanglionError(
      'INVALID_INPUT',
      `outputSchema is not a valid JSON Schema: ${quotable(messageOf(cause), MAX_PROBLEM_LENGTH)}`,
    );
  }
}
