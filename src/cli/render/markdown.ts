import { createRequire } from 'node:module';
import type { Marked, MarkedExtension, Token } from 'marked';
import { endOf } from '../../protocol/text.js';
import { printable } from '../../util/printable.js';

/** The highlighter is slow to guess a language, and complains on stderr about one that it lacks. */
const HIGHLIGHTED =
  /^(bash|sh|zsh|shell|c|cpp|cs|csharp|css|diff|dockerfile|go|html|ini|java|javascript|js|jsx|json|kotlin|lua|makefile|markdown|php|powershell|py|python|r|rb|ruby|rust|scala|scss|sql|swift|toml|ts|tsx|typescript|xml|yaml|yml)$/;
/** Blocks that a blank line does not end. */
const CONTINUABLE = ['list', 'code', 'html'];

let loaded: Marked | undefined;

/** Markdown that arrives in pieces. Each block is rendered once it is complete, so nothing is ever redrawn. */
export class MarkdownStream {
  #pending = '';
  #nextLook = 0;
  #started = false;

  /** Takes printable text. @returns the blocks that it completes, rendered. */
  push(text: string): string {
    this.#pending += text;
    if (!text.includes('\n') || this.#pending.length < this.#nextLook) return '';
    const end = this.#pending.lastIndexOf('\n') + 1;
    const blocks = parser().lexer(this.#pending.slice(0, end));
    const last = blocks.findLastIndex(({ type }) => type !== 'space');
    const isClosed = last < blocks.length - 1 && !CONTINUABLE.includes(blocks[last]?.type ?? 'list');
    const open = isClosed ? [] : blocks.splice(Math.max(last, 0));
    if (blocks.length > 0) this.#pending = open.map(({ raw }) => raw).join('') + this.#pending.slice(end);
    // A long block is parsed again only as it grows by a share, which keeps the work linear.
    this.#nextLook = this.#pending.length > 4_096 ? this.#pending.length * 1.05 : 0;
    return this.#render(blocks);
  }

  /** @returns the rest, rendered. */
  flush(): string {
    const rest = this.#pending;
    this.#pending = '';
    this.#nextLook = 0;
    return rest.trim() === '' ? '' : this.#render(parser().lexer(rest));
  }

  /** The end of the line that is being written. */
  get tail(): string {
    return endOf(this.#pending, 60).trimEnd().split('\n').at(-1) ?? '';
  }

  #render(blocks: Token[]): string {
    let rendered = '';
    for (const block of blocks) {
      if (block.type === 'space') continue;
      rendered += `${this.#started ? '\n' : ''}${renderBlock(block)}\n`;
      this.#started = true;
    }
    return rendered;
  }
}

/** A character reference such as `&#27;` is harmless until it is parsed, so each token is made printable again. */
function renderBlock(block: Token): string {
  parser().walkTokens([block], (token) => {
    for (const [key, value] of Object.entries(token))
      if (typeof value === 'string') Reflect.set(token, key, printable(value));
  });
  return parser().parser([block]).trimEnd();
}

/** Loads on first use, and synchronously, so that a prompt cannot overtake the text that came before it. */
function parser(): Marked {
  if (loaded) return loaded;
  const require = createRequire(import.meta.url);
  const marked: typeof import('marked') = require('marked');
  // These are read as the library loads. The caller has decided on colour, and a link's address stays visible.
  const { env } = process;
  process.env = { ...env, FORCE_COLOR: '1', FORCE_HYPERLINK: '0' };
  try {
    const {
      markedTerminal,
    }: { markedTerminal(options: object): MarkedExtension } = require('marked-terminal');
    loaded = new marked.Marked(markedTerminal({ emoji: false, unescape: false, tab: 2 }), CORRECTIONS);
    return loaded;
  } finally {
    process.env = env;
  }
}

/** marked-terminal leaves marks raw in list items, numbers every list from 1, and drops link definitions. */
const CORRECTIONS: MarkedExtension = {
  renderer: {
    text(token) {
      return 'tokens' in token && token.tokens ? this.parser.parseInline(token.tokens) : token.text;
    },
    list({ items, ordered, start }) {
      const lines = items.map(({ tokens }, index) => {
        const marker = ordered ? `${Number(start) + index}. ` : '• ';
        const parts = tokens.map((token) => {
          const part = this.parser.parse([token]).trimEnd();
          return token.type === 'checkbox' ? `${part} ` : part && `${part}\n`;
        });
        return (
          marker +
          parts
            .join('')
            .trimEnd()
            .replaceAll('\n', `\n${' '.repeat(marker.length)}`)
        );
      });
      return `${lines.join('\n')}\n\n`;
    },
    code(token) {
      const language = token.lang?.split(/\s/)[0]?.toLowerCase() ?? '';
      token.lang = HIGHLIGHTED.test(language) ? language : 'plaintext';
      return false;
    },
    def: ({ raw }) => `${raw.trimEnd()}\n`,
    hr: () => `${'─'.repeat(40)}\n\n`,
  },
};
