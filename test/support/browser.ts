import type { Browser } from 'playwright-core';
import { afterAll, onTestFinished, type TestContext } from 'vitest';
import { chromiumOnPath, launchChromium } from '../../src/tools/web/chromium.js';

/**
 * Headless Chromium from PATH for the tests of one file. It resolves no outside name.
 * Without Chromium a test is skipped, or fails if GANGLION_REQUIRE_BROWSER is set.
 *
 * @example
 * const newPage = useBrowser();
 * test('loads', async (context) => { const page = await newPage(context); });
 */
export function useBrowser() {
  let browser: Promise<Browser> | undefined;
  afterAll(async () => (await browser?.catch(() => undefined))?.close());

  return async ({ skip, task }: TestContext) => {
    if (!chromiumOnPath()) {
      const problem = 'no Chromium or Chrome is on PATH';
      if (process.env.GANGLION_REQUIRE_BROWSER)
        throw new Error(`GANGLION_REQUIRE_BROWSER is set, but ${problem}.`);
      process.stderr.write(`SKIPPED browser test "${task.name}": ${problem}.\n`);
      skip(problem);
    }
    browser ??= launchChromium({ sandbox: false });
    const page = await (await browser).newPage();
    onTestFinished(() => page.close());
    return page;
  };
}
