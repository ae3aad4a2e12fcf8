import type { ProviderPlugin } from '../config/plugin.js';
import { messageOf } from '../protocol/errors.js';
import { pluginFor } from '../providers/plugins.js';
import { checkAudit, checkPipeline, checkWire } from './checks.js';
import { withDeadline } from './deadline.js';
import { FixtureSet } from './discovery.js';
import type { FixtureScenario } from './fixture.js';
import { CATEGORIES, type Category, type Finding, loadFailure, type TestResult } from './results.js';
import { checkRoundTrip } from './round-trip.js';
import { type Subject, subjectOf } from './subject.js';

const DEFAULT_FOLDER = './plugins';
const DEFAULT_CATEGORIES: Category[] = ['wire', 'audit', 'pipeline'];

const CHECKS: Record<Category, (subject: Subject, over: AbortSignal) => Promise<Finding>> = {
  wire: checkWire,
  audit: checkAudit,
  pipeline: checkPipeline,
  roundtrip: checkRoundTrip,
};

export interface RunOptions {
  folders: string[];
  fixtures?: FixtureScenario[];
  plugins: ProviderPlugin[];
  categories: Category[];
  filters: { plugin?: string; protocol?: string; streaming?: boolean; tags?: string[] };
  timeoutMs: number;
}

/** Yields each result as it comes. A failure stops nothing but its own check. */
export async function* runChecks(options: RunOptions): AsyncGenerator<TestResult> {
  const folders = options.folders.length > 0 || options.fixtures ? options.folders : [DEFAULT_FOLDER];
  const found = new FixtureSet(options.timeoutMs);
  found.add(options.fixtures ?? [], 'fixtures');
  for (const folder of folders) await found.scan(folder);
  yield* found.failures;

  const chosen = found.fixtures.filter(({ fixture }) => isChosen(fixture, options));
  if (chosen.length === 0 && found.failures.length === 0) {
    const reason =
      found.fixtures.length > 0
        ? `none of the ${found.fixtures.length} loaded matches ${JSON.stringify(options.filters)}`
        : 'name a folder that holds *.fixture.ts files';
    yield loadFailure(folders.join(', ') || 'fixtures', `No fixtures found: ${reason}.`);
  }

  const wanted = options.categories.length > 0 ? options.categories : DEFAULT_CATEGORIES;
  for (const { fixture, file } of chosen) {
    for (const category of CATEGORIES.filter((name) => wanted.includes(name))) {
      const startedAt = performance.now();
      const verdict = await judge(fixture, category, options);
      yield { name: fixture.name, file, category, ...verdict, durationMs: performance.now() - startedAt };
    }
  }
}

function isChosen(fixture: FixtureScenario, { filters, plugins }: RunOptions): boolean {
  const { plugin = fixture.plugin, protocol = fixture.protocol, streaming = fixture.streaming } = filters;
  const familyOf = (name: string) => pluginFor(name, plugins)?.family ?? name;
  return (
    familyOf(plugin) === familyOf(fixture.plugin) &&
    protocol === fixture.protocol &&
    streaming === fixture.streaming &&
    (filters.tags?.some((tag) => fixture.tags?.includes(tag)) ?? true)
  );
}

async function judge(
  fixture: FixtureScenario,
  category: Category,
  { plugins, timeoutMs }: RunOptions,
): Promise<Pick<TestResult, 'status' | 'message' | 'mismatches'>> {
  try {
    const subject = subjectOf(fixture, plugins);
    const finding = await withDeadline(timeoutMs, (over) => CHECKS[category](subject, over));
    if ('skipped' in finding) return { status: 'skipped', message: finding.skipped, mismatches: [] };
    const { mismatches, note } = finding;
    return { status: mismatches.length > 0 ? 'failed' : 'passed', message: note, mismatches };
  } catch (error) {
    return { status: 'failed', message: messageOf(error), mismatches: [] };
  }
}
