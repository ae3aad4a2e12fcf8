import { existsSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import type { Browser } from 'playwright-core';
import { GanglionError, messageOf } from '../../protocol/errors.js';
import { loadOptional } from '../../protocol/optional.js';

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

export function findOnPath(): string | undefined {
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
      executablePath: options.executablePath ?? findOnPath(),
      chromiumSandbox: options.sandbox,
      args: CONFINED,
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
