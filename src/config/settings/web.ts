import { z } from 'zod';
import { callback, count, milliseconds, section } from '../../protocol/validation.js';

/** Gives the IP addresses of a host name. */
export type Resolver = (hostname: string) => Promise<string[]> | string[];

const cidr = z.union([z.cidrv4(), z.cidrv6()]);

/** Reads an entry of `allowHosts`, with its host spelt as a URL would spell it. */
export function readAllowedHost(
  entry: string,
): { range: string } | { host: string; port?: number } | undefined {
  if (cidr.safeParse(entry).success) return { range: entry };
  const authority = z.ipv6().safeParse(entry).success ? `[${entry}]` : entry;
  if (/[/\\?#@*\s]/.test(authority) || !URL.canParse(`http://${authority}`)) return undefined;
  const port = /:(\d+)$/.exec(authority)?.[1];
  return { host: new URL(`http://${authority}`).hostname, port: port ? Number(port) : undefined };
}

const endpoint = z.url({ protocol: /^https?$/ });

/** The guard and the limits, which the tools, `WebBackend` and the renderer all take. */
export const webAccessSettings = section({
  /** Loopback, private or link-local hosts that the web tools may reach all the same. */
  allowHosts: z
    .array(
      z
        .string()
        .refine(readAllowedHost, 'expected a host, host:port or a CIDR range, such as localhost:3000'),
    )
    .default([]),
  /** For one request, with its redirects and its body. */
  timeoutMs: milliseconds.default(15_000),
  /** Of a body, after decompression. */
  maxBytes: count.default(2 * 1024 * 1024),
  maxRedirects: z.number().int().nonnegative().default(5),
  /** Takes the place of the system's resolver. */
  resolve: callback<Resolver>().optional(),
});

export const webSettings = section({
  ...webAccessSettings.shape,
  /** Without it, `web-search` is not offered. */
  search: z
    .discriminatedUnion('provider', [
      section({ provider: z.literal('searxng'), endpoint }),
      section({
        provider: z.literal('brave'),
        apiKey: z.string().min(1),
        endpoint: endpoint.default('https://api.search.brave.com/res/v1/web/search'),
      }),
    ])
    .optional(),
});
