import { z } from 'zod';
import { toolDescriptorSchema } from '../../protocol/descriptors.js';
import { textOf } from '../../protocol/messages.js';
import { startOf } from '../../protocol/text.js';
import type { Tool } from '../../protocol/tool.js';
import { isDiscoverable } from '../../registry/discovery/triggers.js';
import type { ToolGate } from '../../tools/gate.js';
import type { Scope } from '../run/scope.js';
import { rankIn } from './activation.js';

const DEFAULT_LIMIT = 5;
const SUMMARY_LENGTH = 200;
/** Beyond this many finds in one loop, the oldest leave the offer. */
const MAX_FINDS = 40;
const FIND = /^- ("(?:[^"\\]|\\.)*"): /gm;

const descriptor = toolDescriptorSchema.parse({
  kind: 'tool',
  name: 'search-tools',
  description:
    'Only some of the available tools are shown. This searches them all, and you can call what it finds from your next step on.',
  // The ranker keeps its own time, and falls back to words when an embedder is slow.
  timeout: 600_000,
  inputSchema: {
    type: 'object',
    properties: {
      query: { type: 'string', description: 'What the tool should do, or its name' },
      limit: { type: 'integer', minimum: 1, maximum: 20, default: DEFAULT_LIMIT },
    },
    required: ['query'],
  },
});

/** The reserved tool with which a model finds the rest of a large catalogue, and what it has found. */
export class ToolSearch implements Tool {
  readonly descriptor = descriptor;
  readonly #found = new Set<string>();

  constructor(
    private readonly scope: Scope,
    private readonly gate: ToolGate,
  ) {
    this.#recover();
  }

  hasFound(name: string): boolean {
    return this.#found.has(name);
  }

  async execute({ query, limit = DEFAULT_LIMIT }: Record<string, unknown>): Promise<string> {
    const tools = this.gate.permitted().filter(isDiscoverable);
    const ranked = (await rankIn(this.scope, String(query), tools)).map((match) => match.descriptor);
    const exact = tools.filter(({ name }) => name === query);
    const finds = [...new Set([...exact, ...ranked])].slice(0, Number(limit));
    if (finds.length === 0) return 'No tool matches. Try other words, or answer without one.';
    for (const { name } of finds) this.#add(name);
    const lines = finds.map(
      ({ name, description }) =>
        `- ${JSON.stringify(name)}: ${startOf(description.replace(/\s+/g, ' '), SUMMARY_LENGTH)}`,
    );
    return `You can now call:\n${lines.join('\n')}`;
  }

  #add(name: string): void {
    this.#found.delete(name);
    this.#found.add(name);
    const [oldest = name] = this.#found;
    if (this.#found.size > MAX_FINDS) this.#found.delete(oldest);
  }

  /** A resumed run replays its searches from the journal and does not execute them, so their finds are read back. */
  #recover(): void {
    const { run, thread } = this.scope;
    for (let step = 1; ; step++) {
      const reply = run.recorded?.find('reply', `${thread}/${step}`)?.reply;
      if (!reply) return;
      for (let call = 0; call < reply.message.content.length; call++) {
        const message = run.recorded?.find('tool-result', `${thread}/${step}/${call}`)?.message;
        if (message?.name !== descriptor.name) continue;
        for (const [, name = '""'] of textOf(message).matchAll(FIND))
          this.#add(z.string().parse(JSON.parse(name)));
      }
    }
  }
}
