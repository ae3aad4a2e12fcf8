import { type Config, chosenWindowOf, isProviderSettings } from '../../config/config.js';
import { rulesFor } from '../../config/settings/providers.js';
import { Engine } from '../../engine.js';
import { GanglionError, messageOf } from '../../protocol/errors.js';
import { type Usage, usageSchema } from '../../protocol/model.js';
import type { Effort, ModelRoute } from '../../protocol/routes.js';
import { factsOf } from '../../providers/catalogue/table.js';
import { MockProviderAdapter } from '../../providers/mock/adapter.js';
import { DEFAULT_CAPABILITY, type ModelRouter } from '../../providers/router.js';
import { lockerTool, PROBES, type Probe, runProbe } from './probes.js';
import { remedyFor } from './remedies.js';
import type { Target } from './targets.js';

/** These bound what one check can cost, whatever the model does. */
const MAX_CHECK_MS = 120_000;
const MAX_CHECK_STEPS = 4;

export interface CheckResult {
  name: string;
  /** `doubtful` is a wrong answer to a request that the provider took. */
  status: 'ok' | 'doubtful' | 'failed' | 'skipped';
  message?: string;
  remedy?: string;
}

export interface ModelReport {
  provider: string;
  model: string;
  uses: string[];
  checks: CheckResult[];
  /** What the engine had to change or leave out. */
  warnings: string[];
  tokens: number;
  /** In dollars. Absent if the model's price is not known. */
  cost?: number;
}

export interface TrialSetting {
  config: Config;
  router: ModelRouter;
  /** A folder that is thrown away afterwards. */
  dataDir: string;
  effort?: Effort;
  signal: AbortSignal;
}

/** Puts every probe to one chat model. */
export function tryChatModel(target: Target, setting: TrialSetting): Promise<ModelReport> {
  const { route } = target;
  const { effort, signal } = setting;
  return withEngine(target, DEFAULT_CAPABILITY, setting, async (engine) => {
    await engine.registry.register(lockerTool);
    const checks: CheckResult[] = [];
    for (const name of PROBES) {
      const message = reasonToSkip(name, checks, route, setting);
      const probe = async () => {
        if (route.model) return runProbe(engine, name, { effort, signal });
        const problem = `${route.provider} has no model to fall back to. Set its defaultModel, or map one of its models.`;
        throw new GanglionError('INVALID_CONFIG', problem);
      };
      checks.push(message ? { name, status: 'skipped', message } : await judged(name, probe, route, setting));
    }
    return checks;
  });
}

/** Makes one call to the model of `embedding` or `rerank`. An image costs too much to make for a check. */
export function tryOtherModel(name: string, route: ModelRoute, setting: TrialSetting): Promise<ModelReport> {
  const signal = AbortSignal.any([setting.signal, AbortSignal.timeout(MAX_CHECK_MS)]);
  return withEngine({ route, uses: [name] }, name, setting, async ({ models }) => {
    if (name === 'text-to-image') return [{ name, status: 'skipped', message: 'No image is paid for.' }];
    const call = async () => {
      if (name === 'embedding') await models.embed(['ready'], { signal });
      else await models.rerank('ready', ['ready', 'late'], { signal });
      return undefined;
    };
    return [await judged(name, call, route, setting)];
  });
}

function reasonToSkip(
  probe: Probe,
  earlier: CheckResult[],
  { provider, model }: ModelRoute,
  { config, router }: TrialSetting,
): string | undefined {
  if (router.resolve(DEFAULT_CAPABILITY, { provider, model }).adapter instanceof MockProviderAdapter)
    return 'The mock is no real model.';
  const needed = probe === 'second turn' ? ['text', 'tools'] : ['text'];
  const failed = earlier.find(({ name, status }) => needed.includes(name) && status === 'failed');
  if (failed) return `It needs the ${failed.name} check to pass.`;
  const entry = config.providers[provider] ?? {};
  const { vision = factsOf(model).vision } = isProviderSettings(entry) ? rulesFor(entry, model) : {};
  return probe === 'image' && vision === false ? 'This model takes no images.' : undefined;
}

async function judged(
  name: string,
  check: () => Promise<string | undefined>,
  route: ModelRoute,
  { config }: TrialSetting,
): Promise<CheckResult> {
  try {
    const doubt = await check();
    return doubt ? { name, status: 'doubtful', message: doubt } : { name, status: 'ok' };
  } catch (thrown) {
    const error = GanglionError.from(thrown);
    const probe = PROBES.find((known) => known === name);
    const remedy = remedyFor(error, probe, route, isProviderSettings(config.providers[route.provider] ?? {}));
    return { name, status: 'failed', message: error.message, remedy };
  }
}

/** Gives `work` an engine that has this one model and no fallback, and none of the user's tools, hooks or data. */
async function withEngine(
  { route, uses }: Target,
  capability: string,
  { config, router, dataDir }: TrialSetting,
  work: (engine: Engine) => Promise<CheckResult[]>,
): Promise<ModelReport> {
  const { provider, model } = route;
  const { maxRetries, retryDelayMs } = config.models;
  const engine = new Engine({
    dataDir,
    providers: config.providers,
    plugins: config.plugins,
    models: { capabilityMapping: { [capability]: route }, maxRetries: Math.min(maxRetries, 1), retryDelayMs },
    memory: { persistence: 'memory', contextTokenLimit: chosenWindowOf(config) },
    runtime: {
      llmWaitFirstTokenMs: config.runtime.llmWaitFirstTokenMs,
      toolLoop: { maxSteps: MAX_CHECK_STEPS },
    },
    budget: { maxWallTimeMs: MAX_CHECK_MS },
    logLevel: 'silent',
  });
  const usages: Usage[] = [];
  const warnings = new Set<string>();
  engine.useEmitter({
    emit({ type, payload }) {
      if (type === 'warning') warnings.add(messageOf(payload.message));
      const usage = type === 'llm_call_end' && usageSchema.safeParse(payload.usage).data;
      if (usage) usages.push(usage);
    },
  });
  const checks = await work(engine).finally(() => engine.dispose());
  // Each call is priced alone, since some prices rise with the length of a prompt.
  const costs = await Promise.all(usages.map((usage) => router.costOf(route, usage)));
  const tokens = usages.reduce((sum, { input, output }) => sum + input + output, 0);
  // A model that answered and reported no usage was not free.
  const isUnmetered = tokens === 0 && checks.some(({ status }) => status === 'ok');
  const cost =
    !isUnmetered && costs.every((each) => each !== undefined)
      ? costs.reduce((sum, each) => sum + each, 0)
      : undefined;
  return { provider, model, uses, checks, warnings: [...warnings], tokens, cost };
}
