import { lookup } from 'node:dns/promises';
import { isIP, type LookupFunction } from 'node:net';
import ipaddr from 'ipaddr.js';
import { type Resolver, readAllowedHost } from '../../config/settings/web.js';
import { GanglionError, messageOf } from '../../protocol/errors.js';
import { startOf } from '../../protocol/text.js';

const GLOBAL_UNICAST = ipaddr.parseCIDR('2000::/3');
const NAT64 = ipaddr.parseCIDR('64:ff9b::/96');

/** Whether an IP address is on the public internet. An IPv4 address inside an IPv6 one is judged as itself. */
export function isPublicAddress(address: string): boolean {
  // The parser reads the obsolete form ::a.b.c.d as a mapped address, which the system does not.
  if (!isIP(address) || /^::\d+\./.test(address) || !ipaddr.isValid(address)) return false;
  const parsed = ipaddr.process(address);
  if (parsed.kind() === 'ipv4') return parsed.range() === 'unicast';
  if (parsed.match(NAT64)) return isPublicAddress(parsed.toByteArray().slice(12).join('.'));
  return parsed.match(GLOBAL_UNICAST) && parsed.range() === 'unicast';
}

/** Parses an http or https URL, which also turns forms such as 0x7f.1 into plain addresses. */
export function webUrl(text: string, base?: URL): URL {
  const url = URL.canParse(text, base) ? new URL(text, base) : undefined;
  if (url?.protocol === 'http:' || url?.protocol === 'https:') return url;
  throw new GanglionError(
    'TOOL_INVALID_INPUT',
    `${JSON.stringify(startOf(text, 200))} is not a web address. Use one that starts with http:// or https://.`,
  );
}

const systemResolver: Resolver = async (hostname) =>
  (await lookup(hostname, { all: true })).map(({ address }) => address);

const unbracketed = (host: string) => host.replace(/^\[|\]$/g, '');

/** The port that a URL leads to, whether or not it names one. */
export const portOf = (url: URL) => Number(url.port || (url.protocol === 'https:' ? 443 : 80));

/** Options for `net.connect` or `http.request` that can lead only to addresses that were judged. */
export interface Destination {
  host: string;
  port: number;
  lookup: LookupFunction;
  autoSelectFamily: true;
}

/** Decides where the web tools may connect. */
export class DestinationGuard {
  readonly #allowed;
  readonly #resolve: Resolver;

  constructor({ allowHosts, resolve = systemResolver }: { allowHosts: string[]; resolve?: Resolver }) {
    this.#allowed = allowHosts.flatMap((entry) => readAllowedHost(entry) ?? []);
    this.#resolve = resolve;
  }

  /**
   * Resolves the URL's host once, so that a name cannot change its answer between the check and the connection.
   *
   * @throws `TOOL_FORBIDDEN` if any of its addresses is neither public nor allowed.
   */
  async admit(url: URL): Promise<Destination> {
    const host = unbracketed(url.hostname);
    const port = portOf(url);
    const addresses = isIP(host) ? [host] : await this.#addressesOf(host);
    if (!addresses.every((address) => isPublicAddress(address) || this.#allows(host, address, port))) {
      throw new GanglionError(
        'TOOL_FORBIDDEN',
        `${url.host} is not a public address. To reach it, add "${url.host}" to allowHosts (tools.web.allowHosts).`,
      );
    }
    const judged = addresses.map((address) => ({ address, family: isIP(address) }));
    return {
      host,
      port,
      autoSelectFamily: true,
      // Like a real lookup, it answers later: a socket has no error listener until then.
      lookup: (_name, _options, answer) => void setImmediate(answer, null, judged),
    };
  }

  async #addressesOf(host: string): Promise<string[]> {
    try {
      const addresses = await this.#resolve(host);
      if (addresses.length === 0 || !addresses.every(isIP)) throw new Error('no IP address was given');
      return addresses;
    } catch (cause) {
      const message = `${host} could not be resolved (${messageOf(cause)}). Check its spelling.`;
      throw new GanglionError('TOOL_FAILED', message, { cause });
    }
  }

  #allows(host: string, address: string, port: number): boolean {
    const parsed = ipaddr.process(address);
    return this.#allowed.some((entry) => {
      if ('range' in entry) {
        const range = ipaddr.parseCIDR(entry.range);
        return range[0].kind() === parsed.kind() && parsed.match(range);
      }
      if (entry.port !== undefined && entry.port !== port) return false;
      const allowed = unbracketed(entry.host);
      return isIP(allowed) ? String(ipaddr.process(allowed)) === String(parsed) : allowed === host;
    });
  }
}
