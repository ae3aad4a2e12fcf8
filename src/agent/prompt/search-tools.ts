import { type ToolDescriptor, toolDescriptorSchema } from '../../protocol/descriptors.js';
import { startOf } from '../../protocol/text.js';
import type { Tool } from '../../protocol/tool.js';
import { isDiscoverable } from '../../registry/discovery/triggers.js';
import type { ToolGate } from '../../tools/gate.js';
import type { Scope } from '../run/scope.js';
import { rankIn } from './activation.js';

const DEFAULT_LIMIT = 5;
const SUMMARY_LENGTH = 200;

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

/** The reserved tool with which a model finds the rest of a large catalogue. */
export function searchTool(scope: Scope, gate: ToolGate, onFound: (finds: ToolDescriptor[]) => void): Tool {
  return {
    descriptor,
    async execute({ query, limit = DEFAULT_LIMIT }) {
      const tools = gate.permitted().filter(isDiscoverable);
      const ranked = (await rankIn(scope, String(query), tools)).map((match) => match.descriptor);
      const exact = tools.filter(({ name }) => name === query);
      const finds = [...new Set([...exact, ...ranked])].slice(0, Number(limit));
      if (finds.length === 0) return 'No tool matches. Try other words, or answer without one.';
      onFound(finds);
      const lines = finds.map(
        ({ name, description }) =>
          `- ${JSON.stringify(name)}: ${startOf(description.replace(/\s+/g, ' '), SUMMARY_LENGTH)}`,
      );
      return `You can now call:\n${lines.join('\n')}`;
    },
  };
}
