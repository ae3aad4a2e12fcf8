import { GanglionError } from '../../protocol/errors.js';
import type { ToolContext } from '../../protocol/tool.js';
import { ownerKeyOf } from '../../util/turns.js';
import { offLoop, TooCostly } from '../threads/pool.js';
import type { PageOrder } from './markdown.js';

const MAX_CONVERSION_MS = 5_000;

/** A page's title and its Markdown, made on another thread. One that costs too much to convert comes as plain text. */
export async function readPage(
  html: string,
  url: string,
  fullPage: boolean | undefined,
  { principal, signal }: Pick<ToolContext, 'principal' | 'signal'>,
): Promise<{ title: string; markdown: string }> {
  const convert = (form: PageOrder['form']) =>
    offLoop('page', { html, url, form }, { ms: MAX_CONVERSION_MS, owner: ownerKeyOf(principal), signal });
  try {
    return await convert(fullPage ? 'whole' : 'article').catch((error: unknown) => {
      if (error instanceof TooCostly) return convert('text');
      throw error;
    });
  } catch (error) {
    if (!(error instanceof TooCostly)) throw error;
    throw new GanglionError('TOOL_FAILED', `Reading ${url} takes ${error.message}. Try another page.`, {
      retryable: false,
    });
  }
}
