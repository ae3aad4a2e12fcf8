import { fileURLToPath } from 'node:url';
import { defineConfig } from 'vitest/config';
import { BaseSequencer, type TestSpecification } from 'vitest/node';

const src = fileURLToPath(new URL('./src', import.meta.url));

/** These replace a module, or a global that cannot be put back. */
const ALONE = ['test/journal/loading.test.ts', 'test/providers/light-fetch.test.ts'];

/** Files that are short to read and long to run. Begun last, they would leave a core idle. */
const SLOW =
  /chaos\/trial|faults\/sample|kills|conformance|failover|crashes|end-to-end|discovery\/recall|cli\/(run|gateway|serve)\./;

class SlowFirst extends BaseSequencer {
  override async sort(files: TestSpecification[]) {
    const isSlow = ({ moduleId }: TestSpecification) => Number(SLOW.test(moduleId));
    return (await super.sort(files)).sort((a, b) => isSlow(b) - isSlow(a));
  }
}

export default defineConfig({
  resolve: {
    alias: [
      { find: /^ganglion$/, replacement: `${src}/index.ts` },
      { find: /^ganglion\/neuron\/(\w+)$/, replacement: `${src}/neuron/$1.ts` },
      { find: /^ganglion\/(\w+)$/, replacement: `${src}/$1/index.ts` },
    ],
  },
  test: {
    // Loading the source afresh for each file would take longer than most files' tests.
    projects: [
      {
        extends: true,
        test: { name: 'shared', include: ['{test,examples}/**/*.test.ts'], exclude: ALONE, isolate: false },
      },
      { extends: true, test: { name: 'alone', include: ALONE } },
    ],
    globalSetup: 'test/support/global-setup.ts',
    setupFiles: 'test/support/clean-environment.ts',
    testTimeout: 60_000,
    hookTimeout: 60_000,
    maxWorkers: 4,
    sequence: { sequencer: SlowFirst },
    execArgv: ['--min-semi-space-size=32'],
    expect: { requireAssertions: true, poll: { timeout: 20_000, interval: 10 } },
  },
});
