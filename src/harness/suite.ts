import type { ProviderPlugin } from '../config/plugin.js';
import { GanglionError } from '../protocol/errors.js';
import { milliseconds, parseOrThrow } from '../protocol/validation.js';
import type { FixtureScenario } from './fixture.js';
import { writeJUnit } from './junit.js';
import { formatResult, formatSummary, wantsColour } from './reporter.js';
import { type Category, reportOf, type SuiteReport, type TestResult } from './results.js';
import { type RunOptions, runChecks } from './runner.js';

/**
 * Starts a test run. With no category named, it runs wire, audit and pipeline.
 *
 * @example await suite().forPlugin('openai').wire().fixtureDir('./fixtures').runOrThrow();
 */
export function suite(): Suite {
  return new Suite();
}

/** The settings of a test run. Each method changes it and returns it. */
export class Suite {
  readonly #options: RunOptions = {
    folders: [],
    plugins: [],
    categories: [],
    filters: {},
    timeoutMs: 30_000,
  };
  #verbose = false;
  #silent = false;
  #junitPath: string | undefined;

  /** Adds the `*.fixture.ts` files under a folder. Default: `./plugins`, unless fixtures are given. */
  fixtureDir(path: string): this {
    this.#options.folders.push(path);
    return this;
  }

  /** Adds fixtures that are already loaded. */
  withFixtures(fixtures: readonly FixtureScenario[]): this {
    this.#options.fixtures = (this.#options.fixtures ?? []).concat(fixtures);
    return this;
  }

  /** Adds plugins of your own. One with the family of a built-in plugin replaces it. */
  withPlugins(plugins: readonly ProviderPlugin[]): this {
    this.#options.plugins = this.#options.plugins.concat(plugins);
    return this;
  }

  /** Only this family's fixtures. */
  forPlugin(plugin: string): this {
    return this.#only({ plugin });
  }

  /** Only this protocol's fixtures. */
  protocol(protocol: string): this {
    return this.#only({ protocol });
  }

  /** Only streaming fixtures or, given `false`, only the others. */
  streaming(streaming = true): this {
    return this.#only({ streaming });
  }

  /** Only fixtures that do not stream. */
  nonStreaming(): this {
    return this.streaming(false);
  }

  /** Only fixtures with this tag. Repeat it for any of several. */
  tag(tag: string): this {
    return this.#only({ tags: [...(this.#options.filters.tags ?? []), tag] });
  }

  /** Checks the wire adapter's output. */
  wire(): this {
    return this.#check('wire');
  }

  /** Checks the auditor's record. */
  audit(): this {
    return this.#check('audit');
  }

  /** Checks text, wire output and audit record, on the code that serves the routes. */
  pipeline(): this {
    return this.#check('pipeline');
  }

  /** Checks that the provider's SDK can read the wire output. */
  roundtrip(): this {
    return this.#check('roundtrip');
  }

  /** How long one check, or the loading of one file, may take. Default: 30,000. */
  timeout(ms: number): this {
    this.#options.timeoutMs = parseOrThrow(milliseconds, ms, 'INVALID_INPUT', 'timeout');
    return this;
  }

  /** Shows a diff for each mismatch. */
  verbose(verbose = true): this {
    this.#verbose = verbose;
    return this;
  }

  /** Prints nothing. */
  silent(): this {
    this.#silent = true;
    return this;
  }

  /** Also writes a JUnit XML report. */
  junit(path: string): this {
    this.#junitPath = path;
    return this;
  }

  /** Runs the checks and prints each result. A failure is in the report, and is not thrown. */
  async run(): Promise<SuiteReport> {
    const style = { verbose: this.#verbose, colour: wantsColour(process.stdout.isTTY) };
    const results: TestResult[] = [];
    for await (const result of runChecks(this.#options)) {
      results.push(result);
      if (!this.#silent) console.log(formatResult(result, style));
    }
    const report = reportOf(results);
    if (!this.#silent) console.log(`\n${formatSummary(report, style)}`);
    if (this.#junitPath !== undefined) await writeJUnit(this.#junitPath, results);
    return report;
  }

  /** Like {@link run}, but rejects with the failures, as a test runner needs. */
  async runOrThrow(): Promise<SuiteReport> {
    const report = await this.run();
    if (report.ok) return report;
    const style = { verbose: this.#verbose, colour: false };
    const failures = report.results.filter(({ status }) => status === 'failed');
    const lines = [formatSummary(report, style), ...failures.map((result) => formatResult(result, style))];
    throw new GanglionError('VALIDATION_FAILED', lines.join('\n'));
  }

  #only(filters: RunOptions['filters']): this {
    Object.assign(this.#options.filters, filters);
    return this;
  }

  #check(category: Category): this {
    this.#options.categories.push(category);
    return this;
  }
}
