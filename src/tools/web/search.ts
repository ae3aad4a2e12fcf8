import { z } from 'zod';
import type { webSettings } from '../../config/settings/web.js';
import { GanglionError } from '../../protocol/errors.js';
import { parseOrThrow } from '../../protocol/validation.js';
import type { Builtin } from '../host.js';
import { WebBackend, type WebBackendOptions } from './backend.js';
import { portOf } from './guard.js';

type SearchSettings = NonNullable<z.output<typeof webSettings>['search']>;

const inputSchema = z.object({ query: z.string(), limit: z.number().default(8) });

const text = z.string().catch('');
const searxngReply = z
  .object({ results: z.array(z.object({ title: text, url: text, content: text })) })
  .transform(({ results }) => results.map(({ content, ...result }) => ({ ...result, snippet: content })));
// Brave leaves `web` out when nothing matches.
const braveReply = z
  .object({
    type: z.literal('search'),
    web: z.object({ results: z.array(z.object({ title: text, url: text, description: text })) }).optional(),
  })
  .transform(({ web }) =>
    (web?.results ?? []).map(({ description, ...result }) => ({ ...result, snippet: description })),
  );

function exchangeFor(search: SearchSettings, query: string, limit: number) {
  const url = new URL(search.endpoint);
  const headers: Record<string, string> = { accept: 'application/json' };
  url.searchParams.set('q', query);
  if (search.provider === 'brave') {
    url.searchParams.set('count', String(limit));
    url.searchParams.set('text_decorations', 'false');
    headers['x-subscription-token'] = search.apiKey;
    return { url, headers, reply: braveReply, remedy: 'Check tools.web.search.apiKey and its quota.' };
  }
  if (url.pathname.endsWith('/')) url.pathname += 'search';
  url.searchParams.set('format', 'json');
  const remedy = 'Check tools.web.search.endpoint, and that json is among its search.formats.';
  return { url, headers, reply: searxngReply, remedy };
}

/** The `web-search` tool. Its endpoint was configured, so it may be private, which opens it to no other tool. */
export function webSearch(search: SearchSettings, access: WebBackendOptions): Builtin {
  const endpoint = new URL(search.endpoint);
  const allowHosts = [...(access.allowHosts ?? []), `${endpoint.hostname}:${portOf(endpoint)}`];
  const backend = new WebBackend({ ...access, allowHosts });
  return {
    async execute(input, { signal }) {
      const { query, limit } = parseOrThrow(inputSchema, input, 'TOOL_INVALID_INPUT', 'input of web-search');
      const { url, headers, reply, remedy } = exchangeFor(search, query, limit);
      const response = await backend.request({ url: url.href, headers, signal });
      const results = response.status === 200 ? reply.safeParse(jsonOf(response.text)).data : undefined;
      if (!results) {
        const message = `${endpoint.host} answered HTTP ${response.status} without search results. ${remedy}`;
        throw new GanglionError('TOOL_FAILED', message);
      }
      return { results: results.filter((result) => /^https?:\/\//i.test(result.url)).slice(0, limit) };
    },
  };
}

function jsonOf(body = ''): unknown {
  try {
    return JSON.parse(body);
  } catch {
    return undefined;
  }
}
