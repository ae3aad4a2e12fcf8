import type { StoreSettings } from '../../config/settings/servers.js';
import { GanglionError } from '../../protocol/errors.js';
import { nearest } from '../../protocol/validation.js';

export const URL_SETTING = 'store.url (or GANGLION_REDIS_URL)';

const ADDRESS = /^(rediss?)(?:\+(sentinel|cluster))?:\/\/(?:([^/?#]*)@)?([^/?#]*)([^?#]*)(?:\?([^#]*))?$/;
const HOST = /^(?:\[([\da-f:.]+)\]|([\w.-]*))(?::(\d+))?$/i;
const PARAMETERS = ['db', 'family', 'username', 'password', 'sentinelUsername', 'sentinelPassword'];
const REDIS_PORT = 6379;
const SENTINEL_PORT = 26379;

export interface Host {
  host: string;
  port: number;
}

export interface RedisAddress {
  topology: 'single' | 'sentinel' | 'cluster';
  /** The server, the Sentinels, or some of the cluster's nodes. */
  hosts: [Host, ...Host[]];
  /** The name under which the Sentinels know the primary. */
  primary?: string;
  db: number;
  /** The IP version that names resolve to, or 0 for either. */
  family: number;
  username?: string;
  password?: string;
  sentinelUsername?: string;
  sentinelPassword?: string;
  tls: StoreSettings['tls'];
  /** The address without its secrets. */
  printable: string;
}

/** Reads `redis[s][+sentinel|+cluster]://[user:password@]host[,host][/primary][/db]`. Other settings win over it. */
export function parseAddress(url: string, settings: Partial<StoreSettings> = {}): RedisAddress {
  const match = ADDRESS.exec(url.trim());
  if (!match) throw invalid('expected redis://, redis+sentinel:// or redis+cluster://, with rediss for TLS');
  const [, scheme, kind, credentials = '', hostList = '', path = '', search] = match;
  const topology = kind === 'sentinel' || kind === 'cluster' ? kind : 'single';
  const query = parametersOf(search);

  const [first = '', ...others] = hostList.split(',');
  if (topology === 'single' && others.length > 0)
    throw invalid('several hosts need redis+sentinel:// or redis+cluster://');
  if (kind && [first, ...others].includes('')) throw invalid('a host is missing');
  const hostOf = (text: string) => parseHost(text, topology === 'sentinel' ? SENTINEL_PORT : REDIS_PORT);

  const segments = path.split('/').filter(Boolean).map(decode);
  const primary = topology === 'sentinel' ? segments.shift() : undefined;
  if (topology === 'sentinel' && !primary)
    throw invalid("name the Sentinels' primary, as in redis+sentinel://host:26379/mymaster");
  const db = segments.join('/') || (query.get('db') ?? '0');
  if (!/^\d+$/.test(db)) throw invalid('the database must be a number');
  if (topology === 'cluster' && Number(db) !== 0) throw invalid('Redis Cluster has only database 0');
  const family = query.get('family') ?? '0';
  if (!/^[046]$/.test(family)) throw invalid('family must be 0, 4 or 6');

  const [username = '', ...password] = credentials.split(':');
  return {
    topology,
    hosts: [hostOf(first), ...others.map(hostOf)],
    primary,
    db: Number(db),
    family: Number(family),
    username: settings.username ?? (decode(username) || query.get('username')),
    password: settings.password ?? (decode(password.join(':')) || query.get('password')),
    sentinelUsername: settings.sentinelUsername ?? query.get('sentinelUsername'),
    sentinelPassword: settings.sentinelPassword ?? query.get('sentinelPassword'),
    tls: settings.tls ?? (scheme === 'rediss' ? {} : undefined),
    printable: `${scheme}${kind ? `+${kind}` : ''}://${hostList}${path}`,
  };
}

function parseHost(text: string, defaultPort: number): Host {
  const match = HOST.exec(text.trim());
  const port = Number(match?.[3] ?? defaultPort);
  if (!match || port < 1 || port > 65_535) throw invalid('expected each host as name or name:port');
  return { host: match[1] ?? (match[2] || 'localhost'), port };
}

/** Unlike `URLSearchParams`, this leaves the `+` in a password alone. */
function parametersOf(search = ''): Map<string, string> {
  const pairs = search.split('&').filter(Boolean);
  return new Map(
    pairs.map((pair) => {
      const [name = '', ...value] = pair.split('=');
      if (!PARAMETERS.includes(name))
        throw invalid(`it has an unknown parameter (did you mean "${nearest(name, PARAMETERS)}"?)`);
      return [name, decode(value.join('='))];
    }),
  );
}

function decode(text: string): string {
  try {
    return decodeURIComponent(text);
  } catch {
    throw invalid('write % as %25');
  }
}

/** Quotes nothing of the address: where it does not parse, any part may belong to the password. */
function invalid(problem: string): GanglionError {
  const message = `Invalid ${URL_SETTING}: ${problem}. Special characters in a password must be percent-encoded.`;
  return new GanglionError('INVALID_CONFIG', message, { details: { field: 'store.url' } });
}
