import type { ProviderConfig } from '../config/settings/providers.js';
import { lightFetch } from './light-fetch.js';

/** The `fetch` for a provider's SDK. The global one is looked up for each request, since a host may replace it at any time. */
export function fetchFor({ fetch: own, httpClient }: ProviderConfig): typeof fetch {
  return (input, init) => {
    const send = own ?? (httpClient === 'node:http' ? lightFetch : fetch);
    const url = input instanceof Request ? null : URL.parse(String(input));
    if (!url?.username && !url?.password) return send(input, init);
    // `fetch` refuses an address with a password in it, and quotes the password as it does so.
    const headers = new Headers(init?.headers);
    const pair = decodeURIComponent(`${url.username}:${url.password}`);
    headers.set('authorization', `Basic ${Buffer.from(pair).toString('base64')}`);
    url.username = url.password = '';
    return send(url.href, { ...init, headers });
  };
}
