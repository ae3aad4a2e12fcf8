import { existsSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import type { Browser } from 'playwright-core';
import { GanglionError, messageOf } from '../../protocol/errors.js';
import { loadOptional } from '../../util/optional.js';

const NAMES = ['chromium', 'chromium-browser', 'google-chrome', 'google-chrome-stable'];

/** These close the ways around a page's proxy: the browser's own lookups and traffic, and UDP. */
const CONFINED = [
  '--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1',
  '--no-proxy-server',
  '--force-webrtc-ip-handling-policy=disable_non_proxied_udp',
  '--webrtc-ip-handling-policy=disable_non_proxied_udp',
  '--disable-quic',
  '--disable-background-networking',
  '--disable-component-update',
  '--disable-sync',
  '--disable-gpu',
];

/** Even a headless window loads its address bar's pop-ups, which cost more than most pages. */
const UNSEEN = ['WebUIOmniboxPopup', 'WebUIOmniboxAimPopup', 'PreloadTopChromeWebUI'];
/** Our list takes the place of Playwright's, so it repeats those that change a page's address, stall it, or call Google. */
const UNWANTED = [
  'AimEnabled',
  'AvoidUnnecessaryBeforeUnloadCheckSync',
  'DestroyProfileOnBrowserClose',
  'HttpsFirstBalancedModeAutoEnable',
  'HttpsUpgrades',
  'LensOverlay',
  'MediaRouter',
  'NetworkTimeServiceQuerying',
  'OptimizationHints',
  'PaintHolding',
  'PreconnectToSearch',
];

/** The path of the first Chromium or Chrome on PATH. */
export function chromiumOnPath(): string | undefined {
  const folders = (process.env.PATH ?? '').split(delimiter).filter(Boolean);
  return NAMES.flatMap((name) => folders.map((folder) => join(folder, name))).find(existsSync);
}

/** Starts the given Chromium, else the one on PATH, else Playwright's own. */
export async function launchChromium(options: {
  executablePath?: string;
  sandbox: boolean;
}): Promise<Browser> {
  const { chromium } = await loadOptional(
    'The page renderer',
    'playwright-core',
    () => import('playwright-core'),
  );
  try {
    return await chromium.launch({
      executablePath: options.executablePath ?? chromiumOnPath(),
      chromiumSandbox: options.sandbox,
      args: [...CONFINED, `--disable-features=${[...UNSEEN, ...UNWANTED]}`],
      // Signals are the host program's to handle, so that its neuron can drain.
      handleSIGINT: false,
      handleSIGTERM: false,
      handleSIGHUP: false,
    });
  } catch (cause) {
    throw new GanglionError(
      'MISSING_DEPENDENCY',
      `Chromium did not start (${messageOf(cause).split('\n')[0]}). Install it or set executablePath. Its sandbox needs a user other than root, or sandbox: false.`,
      { cause },
    );
  }
}
