import type { Browser } from 'playwright-core';
import { z } from 'zod';
import { webAccessSettings } from '../../config/settings/web.js';
import { GanglionError, messageOf } from '../../protocol/errors.js';
import { type Capability, capabilitySchema } from '../../protocol/frames.js';
import { count, milliseconds, parseOrThrow, section } from '../../protocol/validation.js';
import { withTimeout } from '../../util/waiting.js';
import { isHtml } from './body.js';
import { launchChromium } from './chromium.js';
import { DestinationGuard, webUrl } from './guard.js';
import { startGuardedProxy } from './guarded-proxy.js';
import { RENDER_PAGE, type RenderedPage } from './rendered-page.js';

const optionsSchema = section({
  ...webAccessSettings.omit({ maxRedirects: true }).shape,
  /** Of all that one page loads. */
  maxTransferBytes: count.default(32 * 1024 * 1024),
  /** How long to wait for a page's requests to die down before reading it anyway. */
  settleMs: milliseconds.default(3000),
  executablePath: z.string().optional(),
  /** Chromium's own sandbox. */
  sandbox: z.boolean().default(true),
  scope: capabilitySchema.shape.scope.default('any'),
  concurrency: count.default(2),
});
const inputSchema = z.object({ url: z.string() });

type Settings = z.output<typeof optionsSchema>;
export type PageRendererOptions = z.input<typeof optionsSchema>;

/** The part of a `Neuron` that the renderer needs. */
export interface RendererNeuron {
  handle(
    capability: Capability,
    handler: (
      input: unknown,
      context: { signal: AbortSignal; fail(reason: string, options?: { code?: string }): never },
    ) => Promise<RenderedPage>,
  ): void;
}

/**
 * Makes a neuron render pages in Chromium for `web-fetch`. Call it before `neuron.start()`.
 * Each page gets a browser of its own, so pages share nothing and there is nothing to close.
 *
 * @example
 * servePageRenderer(neuron, { concurrency: 4 });
 * await neuron.start();
 */
export function servePageRenderer(neuron: RendererNeuron, options: PageRendererOptions = {}): void {
  const settings = parseOrThrow(optionsSchema, options, 'INVALID_CONFIG', 'page renderer options');
  const guard = new DestinationGuard(settings);
  const { scope, concurrency } = settings;
  // With no description it is not offered to the model as a tool.
  neuron.handle({ type: RENDER_PAGE, scope, concurrency, sideEffect: 'readonly' }, async (input, context) => {
    try {
      const { url } = parseOrThrow(inputSchema, input, 'TOOL_INVALID_INPUT', `input of ${RENDER_PAGE}`);
      return await render(webUrl(url), guard, settings, context.signal);
    } catch (error) {
      context.signal.throwIfAborted();
      // web-fetch falls back to a plain request, which serves its caller sooner than another attempt would.
      const { message, code } = GanglionError.from(error, 'TOOL_FAILED');
      return context.fail(message, { code });
    }
  });
}

async function render(url: URL, guard: DestinationGuard, settings: Settings, signal: AbortSignal) {
  const { timeoutMs, maxTransferBytes } = settings;
  const overrun = new AbortController();
  const meter = () => {
    let total = 0;
    return (bytes: number) => {
      total += bytes;
      if (total <= maxTransferBytes) return;
      const message = `${url.host} loads more than ${maxTransferBytes} bytes (maxTransferBytes).`;
      overrun.abort(new GanglionError('TOOL_FAILED', message));
    };
  };
  let failure: GanglionError | undefined;
  const proxy = await startGuardedProxy(guard, {
    onBytes: meter(),
    onFailure(error) {
      if (failure?.code !== 'TOOL_FORBIDDEN') failure = error;
    },
  });
  let browser: Browser | undefined;
  try {
    const launched = await launchChromium(settings);
    browser = launched;
    return await withTimeout(() => visit(launched, url, proxy.url, settings, meter()), {
      ms: timeoutMs,
      parent: AbortSignal.any([signal, overrun.signal]),
      onTimeout: () =>
        new GanglionError('TOOL_TIMEOUT', `${url.host} did not render within ${timeoutMs} ms (timeoutMs).`),
    });
  } catch (cause) {
    if (cause instanceof GanglionError) throw cause;
    const [reason = ''] = messageOf(cause).split('\n');
    if (reason.includes('Download is starting')) return null;
    // The browser knows only that its proxy said no.
    if (failure && reason.includes('ERR_SOCKS')) throw failure;
    throw new GanglionError('TOOL_FAILED', `${url.host} could not be rendered: ${reason}`, { cause });
  } finally {
    proxy.close();
    await browser?.close();
  }
}

async function visit(
  browser: Browser,
  url: URL,
  proxy: string,
  { settleMs, maxBytes }: Settings,
  onDecoded: (bytes: number) => void,
): Promise<RenderedPage> {
  const page = await browser.newPage({
    // Without this rule Chromium reaches loopback and link-local addresses directly.
    proxy: { server: proxy, bypass: '<-loopback>' },
    acceptDownloads: false,
    serviceWorkers: 'block',
  });
  // The proxy sees only compressed bytes.
  const devtools = await page.context().newCDPSession(page);
  devtools.on('Network.dataReceived', ({ dataLength }) => onDecoded(dataLength));
  await devtools.send('Network.enable');

  let status = 0;
  page.on('response', (response) => {
    if (response.request().isNavigationRequest() && response.frame() === page.mainFrame())
      status = response.status();
  });
  const response = await page.goto(url.href, { waitUntil: 'domcontentloaded', timeout: 0 });
  if (!isHtml(response?.headers()['content-type'] ?? 'text/html', '')) return null;
  // A page that polls is never idle, and is read as it stands.
  await page.waitForLoadState('networkidle', { timeout: settleMs }).catch(() => {});
  const html = Buffer.from(
    await page.evaluate((limit) => {
      for (const element of document.querySelectorAll('script, style, noscript, svg')) element.remove();
      return document.documentElement.outerHTML.slice(0, limit + 1);
    }, maxBytes),
  );
  const final = new URL(page.url());
  if (!final.protocol.startsWith('http'))
    throw new Error('it moved to an address that is refused or unreachable.');
  return {
    url: final.origin + final.pathname + final.search + final.hash,
    status,
    // Streaming holds back a character that the limit cuts in two.
    html: new TextDecoder().decode(html.subarray(0, maxBytes), { stream: true }),
    truncated: html.length > maxBytes,
  };
}
