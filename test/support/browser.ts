import { existsSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { type Browser, chromium } from 'playwright-core';
import { afterAll, onTestFinished, type TestContext } from 'vitest';

const NAMES = ['chromium', 'chromium-browser', 'google-chrome', 'google-chrome-stable'];
const OFFLINE = [
  '--disable-background-networking',
  '--disable-component-update',
  '--disable-sync',
  '--disable-quic',
  '--disable-gpu',
  '--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1, EXCLUDE localhost',
];

/** The address bar's pop-ups, which even a headless window loads, cost more than most pages. */
const UNUSED = ['WebUIOmniboxPopup', 'WebUIOmniboxAimPopup', 'PreloadTopChromeWebUI'];
/** Our list takes the place of Playwright's, so it repeats what that keeps offline and steady. */
const UNWANTED = [
  'AimEnabled',
  'DestroyProfileOnBrowserClose',
  'HttpsUpgrades',
  'MediaRouter',
  'NetworkTimeServiceQuerying',
  'OptimizationHints',
  'PaintHolding',
  'PreconnectToSearch',
];
const ARGS = [...OFFLINE, `--disable-features=${[...UNUSED, ...UNWANTED]}`];

function findChromium() {
  const folders = (process.env.PATH ?? '').split(delimiter).filter(Boolean);
  return NAMES.flatMap((name) => folders.map((folder) => join(folder, name))).find(existsSync);
}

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
    const executablePath = findChromium();
    if (!executablePath) {
      const problem = `none of ${NAMES.join(', ')} is on PATH`;
      if (process.env.GANGLION_REQUIRE_BROWSER)
        throw new Error(`GANGLION_REQUIRE_BROWSER is set, but ${problem}.`);
      process.stderr.write(`SKIPPED browser test "${task.name}": ${problem}.\n`);
      skip(problem);
    }
    browser ??= chromium.launch({ executablePath, args: ARGS });
    const page = await (await browser).newPage();
    onTestFinished(() => page.close());
    return page;
  };
}
