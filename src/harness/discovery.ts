import { readdir, realpath, stat } from 'node:fs/promises';
import { join, resolve } from 'node:path';
import { hasCode, messageOf } from '../protocol/errors.js';
import { importUserModule } from '../util/user-module.js';
import { withDeadline } from './deadline.js';
import { type FixtureScenario, parseFixture } from './fixture.js';
import { loadFailure, type TestResult } from './results.js';

const SUFFIX = '.fixture.ts';
const REMEDY = 'Name another with --fixtures, or give "ganglion run" a real model and --record plugins.';

/** The fixtures found so far, and all that failed to load beside them. */
export class FixtureSet {
  readonly fixtures: { fixture: FixtureScenario; file?: string }[] = [];
  readonly failures: TestResult[] = [];
  /** Real paths, so that links cannot lead in a circle, or to one file twice. */
  readonly #visited = new Set<string>();

  constructor(private readonly timeoutMs: number) {}

  /** Adds one fixture, or each of a list. */
  add(given: unknown, origin: string, file?: string): void {
    if (Array.isArray(given)) {
      for (const [index, item] of given.entries()) this.add(item, `${origin}[${index}]`, file);
      return;
    }
    try {
      this.fixtures.push({ fixture: parseFixture(given), file });
    } catch (error) {
      this.failures.push(loadFailure(origin, messageOf(error), file));
    }
  }

  /** Adds a fixture file, or all those under a folder, in order of name. */
  async scan(path: string, isRoot = true): Promise<void> {
    try {
      const isFolder = (await stat(path)).isDirectory();
      if (!isFolder && !path.endsWith(SUFFIX)) return;
      const real = await realpath(path);
      if (this.#visited.has(real)) return;
      this.#visited.add(real);
      if (!isFolder) return await this.#load(path);
      for (const name of (await readdir(path)).sort())
        if (name !== 'node_modules' && !name.startsWith('.')) await this.scan(join(path, name), false);
    } catch (error) {
      if (!hasCode(error, 'ENOENT') || path.endsWith(SUFFIX))
        this.failures.push(loadFailure(path, messageOf(error), path));
      else if (isRoot)
        this.failures.push(
          loadFailure(path, `No fixtures found: there is no folder ${resolve(path)}. ${REMEDY}`),
        );
    }
  }

  async #load(file: string): Promise<void> {
    const exported = await withDeadline(this.timeoutMs, () => importUserModule(resolve(file)));
    this.add(exported, file, file);
  }
}
