import { gfm } from '@joplin/turndown-plugin-gfm';
import { Readability } from '@mozilla/readability';
import { parseHTML } from 'linkedom';
import Turndown from 'turndown';
import { startOf } from '../../protocol/text.js';

/** Both libraries take a time that grows faster than the page. Past these, it is read as plain text. */
const MAX_ELEMENTS = 20_000;
const MAX_DEPTH = 100;
/** Links and spanned cells can make a page's text far longer than the page. */
const MAX_LINK_LENGTH = 8_000;
const MAX_COLUMN_SPAN = 100;
const MAX_GROWTH = 2 * 2 ** 20;

const UNREAD = 'script, style, template, iframe, object, svg, canvas, [hidden]';
const BLOCKS = 'p, div, li, tr, td, br, pre, h1, h2, h3, h4, h5, h6';

const turndown = new Turndown({ headingStyle: 'atx', codeBlockStyle: 'fenced', bulletListMarker: '-' })
  .use(gfm)
  .addRule('preformatted', {
    filter: 'pre',
    replacement(_content, node) {
      const code = (node.textContent ?? '').trimEnd();
      const language = /\blang(?:uage)?-([\w+#-]+)/.exec(node.querySelector('code')?.className ?? '');
      const longest = (code.match(/`+/g) ?? []).reduce((most, run) => Math.max(most, run.length), 2);
      const fence = '`'.repeat(longest + 1);
      return `\n\n${fence}${language?.[1] ?? ''}\n${code}\n${fence}\n\n`;
    },
  });

export interface PageOrder {
  html: string;
  url: string;
  /** The main content as Markdown, all of the page as Markdown, or all of it as plain text. */
  form: 'article' | 'whole' | 'text';
}

/** A page's title and content, with absolute links. It can take any time, so it is a job for a thread. */
export function convertPage({ html, url, form }: PageOrder): { title: string; markdown: string } {
  // linkedom does not supply the outer tags that HTML lets a page leave out, so every page gets ours.
  const inner = html.replace(/<(?:\/?(?:html|head|body)|!doctype)(?:\s[^<>]*)?>/gi, '');
  const { document } = parseHTML(`<html><head></head><body>${inner}</body></html>`);
  for (const element of document.querySelectorAll(UNREAD)) element.remove();
  const titleElement = document.querySelector('title');
  if (titleElement) document.head.append(titleElement);
  const title = titleElement?.textContent?.replace(/\s+/g, ' ').trim() ?? '';

  if (form === 'text' || isTooComplex(document.body)) {
    for (const block of document.querySelectorAll(BLOCKS)) block.after('\n');
    return { title, markdown: (document.body.textContent ?? '').replace(/\s+/g, collapse).trim() };
  }
  resolveLinks(document, url);
  for (const cell of document.querySelectorAll('[colspan]'))
    if (Number(cell.getAttribute('colspan')) > MAX_COLUMN_SPAN) cell.removeAttribute('colspan');
  // Taken first, because Readability changes the document.
  const whole = document.body.innerHTML;
  const article =
    form === 'whole' ? undefined : new Readability(document, { keepClasses: true }).parse()?.content;
  return { title, markdown: startOf(turndown.turndown(article || whole), html.length + MAX_GROWTH) };
}

const collapse = (space: string) => (space.includes('\n') ? '\n' : ' ');

function isTooComplex(body: Element): boolean {
  let level = [body];
  for (let depth = 0, elements = 0; level.length > 0; depth++) {
    elements += level.length;
    if (depth > MAX_DEPTH || elements > MAX_ELEMENTS) return true;
    level = level.flatMap((element) => [...element.children]);
  }
  return false;
}

/** Drops targets that cannot be fetched, such as data: images, which would only spend tokens. */
function resolveLinks(document: Document, url: string): void {
  const base = URL.parse(document.querySelector('base[href]')?.getAttribute('href') ?? '', url) ?? url;
  for (const attribute of ['href', 'src']) {
    for (const element of document.querySelectorAll(`[${attribute}]`)) {
      const target = URL.parse(element.getAttribute(attribute) ?? '', base);
      if (target && /^(https?|mailto):$/.test(target.protocol) && target.href.length <= MAX_LINK_LENGTH)
        element.setAttribute(attribute, target.href);
      else element.removeAttribute(attribute);
    }
  }
}
