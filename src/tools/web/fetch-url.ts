import { z } from 'zod';
import { GanglionError } from '../../protocol/errors.js';
import { parseOrThrow } from '../../protocol/validation.js';
import type { Builtin } from '../host.js';
import type { WebBackend } from './backend.js';

const inputSchema = z.object({
  url: z.string(),
  method: z.enum(['GET', 'HEAD']).optional(),
  headers: z.record(z.string(), z.string()).optional(),
});

/** Some servers take these as the request's real method. */
const METHOD_OVERRIDE = /^x[-_](http[-_])?method([-_]override)?$/i;

/** The `fetch-url` tool. It needs no approval, so it only reads. */
export function fetchUrl(backend: WebBackend): Builtin {
  return {
    async execute(input, { signal }) {
      const request = parseOrThrow(inputSchema, input, 'TOOL_INVALID_INPUT', 'input of fetch-url');
      const override = Object.keys(request.headers ?? {}).find((name) => METHOD_OVERRIDE.test(name));
      if (override)
        throw new GanglionError(
          'TOOL_INVALID_INPUT',
          `fetch-url only reads. Leave out the ${override} header.`,
        );
      const { url, status, headers, bytes, text, truncated } = await backend.request({ ...request, signal });
      const { 'set-cookie': _cookies, ...shown } = headers;
      return {
        url,
        status,
        headers: shown,
        truncated,
        body: text ?? `(${bytes.length} bytes of binary data)`,
      };
    },
  };
}
