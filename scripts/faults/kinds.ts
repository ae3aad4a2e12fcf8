// Says what a message is, in words that stay the same from one run to the next.
// What a timer sends has no kind, since its place among the rest is chance. Longer faults catch it all the same.

const HANDSHAKE = ['hello', 'info', 'ping', 'client', 'config', 'select'];
const PERIODIC = [
  /^(nodes:(beat|sweep)|smembers:deposed|hscan:open|z\w+:timers|duties:claim)$/,
  /^(tasks:(renew)?|neuron:heartbeat|(neurons|revoked-\w+):entries)$/,
];
const READS =
  /^(get|hget|hmget|hgetall|hscan|smembers|scan|x(rev)?range|z(rev)?range\w*|nodes:ask|journal:check)(:|$)|^tasks:get$|:(entries|changes)$/;

const isPeriodic = (kind: string) => PERIODIC.some((pattern) => pattern.test(kind));
export const isWrite = (kind: string) => !READS.test(kind);

export function redisKind([name = '', ...args]: string[]): string | undefined {
  const command = name.toLowerCase();
  // The caller watches for endings by reading whole journals, which changes nothing.
  if (HANDSHAKE.includes(command) || (command === 'xrange' && args.length === 3)) return undefined;
  const kind = command.startsWith('eval')
    ? scriptKind(args[2] ?? '', args.slice(2 + Number(args[1])))
    : `${command}:${keyKind(args[0] ?? '')}`;
  return isPeriodic(kind) ? undefined : kind;
}

function scriptKind(key: string, args: string[]): string {
  const [operation = ''] = args;
  if (key.endsWith(':members')) return `nodes:${operation}`;
  if (key.endsWith(':tasks}')) return `tasks:${taskOperations(args.slice(3)).join('+')}`;
  if (!key.endsWith(':owner')) return `${keyKind(key)}:${/^[a-z-]+$/.test(operation) ? operation : 'script'}`;
  return operation === 'append' ? `append:${JSON.parse(args.at(-1) ?? '').type}` : `journal:${operation}`;
}

function taskOperations(args: string[]): string[] {
  const names = new Set<string>();
  for (let at = 0; at < args.length; at += 2 + Number(args[at + 1])) names.add(args[at] ?? '');
  return [...names].filter((name) => name !== 'reap').sort();
}

/** The last plain word of a key, which leaves out its prefix and any id. */
function keyKind(key: string): string {
  return key.split(/[{}:]+/).findLast((part) => /^[a-z-]{2,}$/.test(part)) ?? 'key';
}

/** `requests` has the kind of each request by its reply subject, so that a reply is named after what it answers. */
export function natsKind(words: string[], requests: Map<string, string>): string | undefined {
  const [verb = '', subject = ''] = words;
  if (!/^H?(PUB|MSG)$/.test(verb)) return undefined;
  if (subject.startsWith('_INBOX.')) return requests.get(subject);
  const [, family, ...rest] = subject.split('.');
  const kind = `${family}:${rest.at(-1)}`;
  if (isPeriodic(kind)) return undefined;
  const replyTo = words.slice(2, -1).find((word) => word.startsWith('_INBOX.'));
  if (replyTo) requests.set(replyTo, `${kind}:reply`);
  return kind;
}
