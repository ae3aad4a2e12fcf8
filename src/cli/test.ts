import { CATEGORIES, type Category } from '../harness/results.js';
import { suite } from '../harness/suite.js';
import { loadConfig } from './config-file.js';

export interface TestFlags extends Partial<Record<Category, boolean>> {
  fixtures?: string;
  plugin?: string;
  protocol?: string;
  tag?: string[];
  junit?: string;
  timeout?: number;
  config?: string;
  verbose?: boolean;
}

/** `ganglion test`: exits with 1 if a check fails, a fixture does not load, or none is found. */
export async function test(flags: TestFlags): Promise<void> {
  const { plugins } = await loadConfig({ config: flags.config });
  const tests = suite().withPlugins(plugins);
  for (const category of CATEGORIES) if (flags[category]) tests[category]();
  for (const tag of flags.tag ?? []) tests.tag(tag);
  if (flags.fixtures !== undefined) tests.fixtureDir(flags.fixtures);
  if (flags.plugin !== undefined) tests.forPlugin(flags.plugin);
  if (flags.protocol !== undefined) tests.protocol(flags.protocol);
  if (flags.junit !== undefined) tests.junit(flags.junit);
  if (flags.timeout !== undefined) tests.timeout(flags.timeout);
  if (flags.verbose) tests.verbose();
  if (!(await tests.run()).ok) process.exitCode = 1;
}
