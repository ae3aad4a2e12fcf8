import { z } from 'zod';
import type { ProviderConfig } from '../config/settings/providers.js';
import { GanglionError, messageOf } from '../protocol/errors.js';
import { holdSecrets } from '../util/secrets.js';

/** What an SDK that demands a key is given when the headers do the signing in. It is never sent then. */
export const NO_KEY = 'none';

const headersSchema = z.record(
  z.string().regex(/^[\w!#$%&'*+.^`|~-]+$/),
  z.string().regex(/^[^\0\r\n]*\s*$/),
);

/** A provider's configured headers, for one request. */
export async function headersFor(
  provider: string,
  { headers = {} }: ProviderConfig,
): Promise<Record<string, string>> {
  if (typeof headers !== 'function') return headers;
  let given: unknown;
  try {
    given = await headers();
  } catch (cause) {
    // A service that issues tokens may be down for a moment, so this is retried.
    const message = `The function in providers.${provider}.headers failed: ${messageOf(cause)}`;
    throw new GanglionError('PROVIDER_UNAVAILABLE', message, { cause });
  }
  const checked = headersSchema.safeParse(given).data;
  if (checked) return holdSecrets({ headers: checked }).headers;
  // The values are not quoted, as they are likely to be secrets.
  const message = `The function in providers.${provider}.headers must return an object of header names and one-line strings.`;
  throw new GanglionError('INVALID_CONFIG', message);
}

/** Whether the headers may take the place of a key. What a function will give is taken on trust. */
export function signsInByHeaders({ headers = {} }: ProviderConfig): boolean {
  return (
    typeof headers === 'function' ||
    Object.keys(headers).some((name) => /^(authorization|(x-|x-goog-)?api-key)$/i.test(name))
  );
}
