import { distance } from 'fastest-levenshtein';
import { z } from 'zod';
import { sideEffectSchema } from '../../protocol/descriptors.js';
import { callback, isRecord, live, milliseconds, section } from '../../protocol/validation.js';

/** A form that a server wants a person to fill in. */
export interface McpElicitation {
  serverId: string;
  message: string;
  /** The JSON Schema of the form. Its defaults fill the fields that an answer leaves out. */
  requestedSchema: Record<string, unknown>;
}

export type McpElicitationAnswer =
  | { action: 'accept'; content?: Record<string, string | number | boolean | string[]> }
  | { action: 'decline' | 'cancel' };

export type McpElicitationHandler = (
  request: McpElicitation,
  context: { signal: AbortSignal },
) => McpElicitationAnswer | Promise<McpElicitationAnswer>;

const text = z.union([z.string(), z.number(), z.boolean()], 'expected text').transform(String);
const names = z.array(z.string().min(1));

const httpUrl = z.url({ protocol: /^https?$/ });
/** One that refers to a variable is known only on connecting. */
const address = z
  .string()
  .trim()
  .refine((url) => url.includes('${') || httpUrl.safeParse(url).success, 'expected an http or https address');

/** Unset values are dropped, so that `{ ...process.env }` fits. */
const textMap = z
  .record(z.string(), text.nullish())
  .transform((map) =>
    Object.fromEntries(Object.entries(map).filter((entry): entry is [string, string] => entry[1] != null)),
  );

const fields = z.object({
  /** Default: `stdio` with a `command`; with a `url`, whichever of the other two the server speaks. */
  transport: z.enum(['stdio', 'sse', 'http']).optional(),
  /** The program to start. No shell is involved. */
  command: z.string().trim().min(1).optional(),
  args: z.array(text).default([]),
  /** Added to a few harmless variables such as `PATH`. The rest of our environment is not passed on. */
  env: textMap.default({}),
  cwd: z.string().optional(),
  url: address.optional(),
  headers: textMap.default({}),
  /** How long a call may go without a result or progress. */
  timeoutMs: milliseconds.default(120_000),
  /** How long a call may take, whatever its progress. Default: ten minutes, or its `timeoutMs` if that is longer. */
  maxTotalTimeoutMs: milliseconds.optional(),
  /** How long connecting may take, and listing the tools. */
  connectTimeoutMs: milliseconds.default(30_000),
  /** Put before the description of each of its tools. */
  description: z.string().optional(),
  tags: z.array(z.string()).optional(),
  keywords: names.optional(),
  /** Offers its tools only to requests that contain one of the `keywords`. */
  expandOnKeywordMatch: z.boolean().default(false),
  /** The only tools to take: exact names, or prefixes ending in `*`. */
  allowTools: names.optional(),
  /** Tools never to take. It wins over `allowTools`. */
  denyTools: names.optional(),
  requiresApproval: z.boolean().default(false),
  /** Whether the server is believed when it calls a tool read-only or idempotent. */
  trustAnnotations: z.boolean().default(true),
  /** What you know about single tools, by the server's names for them. */
  toolOverrides: z
    .record(
      z.string(),
      section({
        timeoutMs: milliseconds.optional(),
        sideEffect: sideEffectSchema.optional(),
        idempotent: z.boolean().optional(),
        requiresApproval: z.boolean().optional(),
      }),
    )
    .default({}),
  /** Answers the server's forms. Without it, the server is told that we take none. */
  onElicit: callback<McpElicitationHandler>().optional(),
  disabled: z.boolean().default(false),
});

/** One server's settings, in our spelling. */
export type McpServerOptions = z.input<typeof fields>;
/** One entry of `mcpServers`. It may use the spellings of other clients, and hold keys that only they know. */
export type McpServerConfig = Omit<McpServerOptions, 'transport' | 'command'> & {
  transport?: string | Record<string, unknown>;
  command?: string | string[];
  [foreign: string]: unknown;
};
/** One server's settings with their defaults filled in. They parse again to the same. */
export type McpServerSettings = z.output<typeof fields>;

/** What other clients call our keys. */
const ALIASES = {
  transport: ['type', 'transportType'],
  url: ['serverUrl', 'httpUrl', 'baseUrl', 'uri'],
  env: ['environment'],
  headers: ['http_headers'],
  allowTools: ['includeTools', 'allowedTools', 'enabledTools', 'enabled_tools'],
};
const DENY_LISTS = ['denyTools', 'excludeTools', 'disabledTools', 'disabled_tools', 'blockedTools'];
const FOREIGN_KEYS = ['tools', 'enabled', 'isActive'];
const UNDERSTOOD = new Set([...Object.keys(fields.shape), ...Object.values(ALIASES).flat(), ...DENY_LISTS]);

/** Such as `npx -y server`. A path may hold spaces, and quotes would need a shell, so neither is split. */
const PLAIN_LINE = /^ *[a-z][\w.-]* +[^"']+$/;

const TRANSPORTS = new Map([
  ['stdio', 'stdio'],
  ['local', 'stdio'],
  ['sse', 'sse'],
  ['http', 'http'],
  ['streamable', 'http'],
  ['streamablehttp', 'http'],
  ['httpstream', 'http'],
  ['remote', undefined],
  ['url', undefined],
]);

/** Each key whose default is the permissive choice, with other words that people reach for. */
const SAFETY_KEYS = {
  requiresApproval: /^(needs?|requires?)?(approval|confirmation)(required|needed)?$/,
  allowTools: /^(tools?)?(allow(ed)?|white)(list)?(tools?|toolnames)?$/,
  denyTools: /^(tools?)?(deny|denied|disallow(ed)?|block(ed)?|black|excluded?)(list)?(tools?|toolnames)?$/,
  trustAnnotations: /^trusthints?$/,
  toolOverrides: /^overrides?$/,
  disabled: /^isdisabled$/,
};

const lettersOf = (word: string) => word.toLowerCase().replace(/[^a-z]/g, '');

/** Unknown keys are ignored, so a slip in a safety key would otherwise leave its default in force. */
function refuseMisspeltKeys(block: Record<string, unknown>, context: z.RefinementCtx): void {
  for (const key of Object.keys(block).filter((key) => !UNDERSTOOD.has(key))) {
    const letters = lettersOf(key);
    const [meant] =
      Object.entries(SAFETY_KEYS).find(
        ([ours, synonyms]) => synonyms.test(letters) || distance(letters, ours.toLowerCase()) <= 2,
      ) ?? [];
    if (meant)
      context.addIssue({
        code: 'custom',
        path: [key],
        message: `not a known key (did you mean "${meant}"?)`,
      });
  }
}

function inOurSpelling(given: Record<string, unknown>): Record<string, unknown> {
  const block = isRecord(given.transport) ? { ...given, transport: undefined, ...given.transport } : given;
  const ours = Object.fromEntries(Object.entries(block).filter(([, value]) => value != null));
  for (const [key, value] of Object.entries(ours)) {
    const meant = [...UNDERSTOOD, ...FOREIGN_KEYS].find((known) => lettersOf(known) === lettersOf(key));
    if (meant) ours[meant] ??= value;
  }
  for (const [key, aliases] of Object.entries(ALIASES))
    for (const alias of aliases) ours[key] ??= ours[alias];

  const { transport, args = [] } = ours;
  const isWholeLine = typeof ours.command === 'string' && PLAIN_LINE.test(ours.command);
  const command = isWholeLine ? String(ours.command).trim().split(/ +/) : ours.command;
  if (typeof transport === 'string' && TRANSPORTS.has(lettersOf(transport)))
    ours.transport = TRANSPORTS.get(lettersOf(transport));
  if (Array.isArray(command) && Array.isArray(args)) {
    ours.command = command[0];
    ours.args = [...command.slice(1), ...args];
  }
  if (Array.isArray(ours.tools)) ours.allowTools ??= ours.tools;
  if (DENY_LISTS.some((key) => key in ours)) ours.denyTools = DENY_LISTS.flatMap((key) => ours[key] ?? []);
  if (ours.enabled === false || ours.isActive === false) ours.disabled = true;
  return ours;
}

function refuseContradictions(server: McpServerSettings, context: z.RefinementCtx): void {
  const refuse = (message: string, ...path: string[]) => context.addIssue({ code: 'custom', path, message });
  const { transport, command, url } = server;
  if (server.expandOnKeywordMatch && !server.keywords?.length)
    refuse('needs at least one word in "keywords"', 'expandOnKeywordMatch');
  if (url && /^[^/]*\/\/[^/?#]*@/.test(url)) refuse('must hold no user or password; use "headers"', 'url');
  if (server.disabled) return;
  if (transport === undefined) {
    if (!command && !url) refuse('needs a "command" to start or a "url" to connect to');
    if (command && url) refuse('has both a "command" and a "url"; remove one, or name the "transport"');
  } else if (transport === 'stdio' ? !command : !url) {
    refuse(`the ${transport} transport needs a "${transport === 'stdio' ? 'command' : 'url'}"`);
  }
}

export const mcpServerSettings = live<McpServerConfig>('an object with a "command" or a "url"', isRecord)
  .superRefine(refuseMisspeltKeys)
  .transform(inOurSpelling)
  .pipe(fields.superRefine(refuseContradictions));

export const mcpSettings = z.record(z.string().min(1), mcpServerSettings).prefault({});
