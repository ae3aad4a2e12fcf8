import type { Config } from '../../config/config.js';

/** `--debug`: which keyword-gated MCP servers a message calls for. Nothing if no server is gated. */
export function gatingSummary(servers: Config['mcpServers'], message: string): string | undefined {
  const text = message.toLowerCase();
  const states = Object.entries(servers)
    .filter(([, server]) => server.expandOnKeywordMatch && !server.disabled)
    .map(([name, { keywords = [] }]) => {
      const hit = keywords.find((word) => text.includes(word.toLowerCase()));
      return hit === undefined ? `${name} not matched` : `${name} activated by "${hit}"`;
    });
  return states.length > 0 ? `gated MCP servers: ${states.join(', ')}` : undefined;
}
