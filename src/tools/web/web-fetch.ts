import { z } from 'zod';
import { GanglionError, messageOf } from '../../protocol/errors.js';
import { startOf } from '../../protocol/text.js';
import type { ToolContext } from '../../protocol/tool.js';
import { parseOrThrow } from '../../protocol/validation.js';
import { withTimeout } from '../../util/waiting.js';
import type { Builtin, ToolHost } from '../host.js';
import type { WebBackend } from './backend.js';
import { isHtml } from './body.js';
import { webUrl } from './guard.js';
import { readPage } from './read-page.js';
import { RENDER_PAGE, renderedPageSchema } from './rendered-page.js';

/** Half of the tool's time, which leaves the rest for a plain request. */
const RENDER_WAIT_MS = 30_000;
const ACCEPT = 'text/html, text/markdown, application/xhtml+xml, */*;q=0.8';

const inputSchema = z.object({ url: z.string(), fullPage: z.boolean().optional() });

interface Page {
  url: string;
  status: number;
  truncated: boolean;
  html?: string;
  text?: string;
  note?: string;
}

/** The `web-fetch` tool. */
export function webFetch(backend: WebBackend, neurons: ToolHost['neurons']): Builtin {
  async function download(url: string, signal: AbortSignal): Promise<Page> {
    const { headers, text, ...response } = await backend.request({
      url,
      headers: { accept: ACCEPT },
      signal,
    });
    const type = headers['content-type'] ?? '';
    if (text === undefined) {
      const message = `${response.url} is binary (${type || 'no type'}). web-fetch reads only pages and text.`;
      throw new GanglionError('TOOL_FAILED', message, { retryable: false });
    }
    return isHtml(type, text) ? { ...response, html: text } : { ...response, text };
  }

  async function load(url: string, context: ToolContext): Promise<Page> {
    if (!neurons.serve(RENDER_PAGE, context.principal)) return download(url, context.signal);
    let note: string | undefined;
    try {
      const output = await withTimeout(
        (signal) => neurons.run(RENDER_PAGE, { url }, { ...context, signal }),
        {
          ms: RENDER_WAIT_MS,
          parent: context.signal,
          onTimeout: () => new GanglionError('TOOL_TIMEOUT', `No answer came within ${RENDER_WAIT_MS} ms.`),
        },
      );
      const page = parseOrThrow(renderedPageSchema, output, 'TOOL_INVALID_OUTPUT', 'rendered page');
      if (page) return page;
    } catch (err) {
      context.signal.throwIfAborted();
      context.log.warn({ err }, 'the page renderer failed');
      note = `The page's scripts were not run, because the renderer failed: ${messageOf(err)}`;
    }
    return { ...(await download(url, context.signal)), note };
  }

  return {
    async execute(input, context) {
      const { url, fullPage } = parseOrThrow(inputSchema, input, 'TOOL_INVALID_INPUT', 'input of web-fetch');
      const page = await load(webUrl(url).href, context);
      const { title, markdown } =
        page.html === undefined
          ? { title: '', markdown: page.text ?? '' }
          : await readPage(page.html, page.url, fullPage, context);
      if (page.status >= 400)
        throw new GanglionError(
          'TOOL_FAILED',
          `${page.url} answered HTTP ${page.status}. ${startOf(markdown, 500)}`,
        );
      const heading = [
        title && `Title: ${title}`,
        `URL: ${page.url}`,
        page.truncated && 'Note: The page is over the size limit, and this is only its start.',
        page.note && `Note: ${page.note}`,
      ];
      return `${heading.filter(Boolean).join('\n')}\n\n${markdown || '(The page has no text.)'}`;
    },
  };
}
