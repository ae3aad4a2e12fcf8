/** What to try when a provider refuses a prompt, from the likeliest and least harmful change to the most sweeping. */
import {
  isReplaceable,
  OPTIONAL_FIELDS,
  partDigest,
  reasoningDigest,
  schemaDigest,
  valueDigest,
} from '../../context/repairs.js';
import type { AssistantPart, Message } from '../../protocol/messages.js';
import type { Prompt, ToolSpec } from '../../protocol/model.js';
import type { Repair } from '../../protocol/repairs.js';
import { isRecord } from '../../protocol/validation.js';
import { valueAt } from '../../providers/plugin/fields.js';
import { allowsNoTools, lengthsIn, outputLimitIn, type Refusal } from '../../providers/refusals.js';

/** This many parts are tried one at a time, before they go together. */
const MAX_SINGLES = 3;
/** With no limit given, a prompt that is too long is fitted to these shares of its size. */
const SHARES = [0.9, 0.5, 0.25];
/** No model's window is smaller, so a guess below this is not kept. */
const MIN_WINDOW = 2_000;
/** A count of more tokens than this for each of ours is taken to include the output that the request allows. */
const MAX_COUNT_RATIO = 2;

/** Without these there is no request. */
const STRUCTURE = /^(model|messages|input|contents|system|systemInstruction|instructions|tools|stream)$/;
/** These only tune an answer. Any other field may guard users' data, and goes only if the provider names it. */
const TUNING =
  /(^|\.)(temperature|top_?[pk]|seed|\w+_?penalty|parallel_tool_calls|verbosity|reasoning_effort)$/i;
/** Parameters whose names are plain words, which a refusal may not set off from its other words. */
const PLAIN_NAMES = /^(temperature|seed|verbosity|think|thinking|reasoning)$/;
/** How providers speak of a prompt's own fields. */
const SPELLINGS: Record<(typeof OPTIONAL_FIELDS)[number], RegExp> = {
  temperature: /temperature/i,
  effort: /effort/i,
  maxOutputTokens: /max_?(completion_?|output_?)?tokens/i,
  responseSchema: /schema is too complex|response_?(format|schema)|json_schema|structured output|\.format\b/i,
};

export interface Remedy {
  repairs: Repair[];
  /** Compresses the prompt as for a window of this many tokens, this once. */
  window?: number;
  /** Each finishes the sentence "It was sent again…". */
  changes: string[];
}

/** A prompt that was refused. */
export interface Refused {
  route: string;
  prompt: Prompt;
  /** The provider's own form of it, if the adapter told. */
  body: object | undefined;
  /** The parts that set the task. They are never repaired away. */
  own: ReadonlySet<string>;
  /** Its size as we count it, unless it is too small to be worth compressing. */
  tokens: number | undefined;
}

const isMedia = ({ type }: AssistantPart) => type === 'image' || type === 'file';

export function combined(remedies: Remedy[]): Remedy {
  return {
    repairs: remedies.flatMap(({ repairs }) => repairs),
    window: remedies.findLast(({ window }) => window)?.window,
    changes: [...new Set(remedies.flatMap(({ changes }) => changes))],
  };
}

/** The remedy for a parameter or tool that the provider itself points to. */
export function namedRemedy(refusal: Refusal, refused: Refused): Remedy | undefined {
  const { cause } = refusal;
  if (cause === 'tool') return withoutTools(refused, blamedTools(refusal, refused))[0];
  if (cause === 'too-long' || cause === 'filtered') return undefined;
  const tokens = cause === 'output-limit' ? outputLimitIn(refusal) : undefined;
  if (tokens) return outputLimit(refused, tokens);
  // A refusal of reasoning or of an image may mention a parameter only as advice.
  const hasMedia = refused.prompt.messages.some(({ content }) => content.some(isMedia));
  const said = cause === 'reasoning' || (cause === 'media' && hasMedia) ? '' : refusal.said;
  return withoutParameters(refused, blamedParameters({ ...refusal, said }, refused))[0];
}

/** What else may help, each to be tried alone. A cause can be mistaken, so most lists end as that of an unknown one. */
export function guesses(refusal: Refusal, refused: Refused): Remedy[] {
  const parts = partsOf(refused);
  const media = parts.filter(({ part }) => isMedia(part));
  const fresh = (some: Placed[]) => some.filter(({ isFresh }) => isFresh);
  const singly = (some: Placed[]) => some.slice(0, MAX_SINGLES).flatMap((one) => withNotes([one]));
  const compressed = refused.tokens ? [compression(refused.tokens / 2)] : [];
  const reasoning = withoutReasoning(refused);
  const tuning = withoutParameters(refused, [
    ...OPTIONAL_FIELDS.filter((name) => name !== 'maxOutputTokens' && refused.prompt[name] !== undefined),
    ...pathsIn(refused.body).filter((path) => TUNING.test(path)),
  ]);
  const schemas = looseSchemas(refused);
  const noMedia = [...withNotes(fresh(media)), ...withNotes(media)];
  const together = (some: Placed[]) => combined([...reasoning, ...tuning, ...schemas, ...withNotes(some)]);
  const results = fresh(parts).filter(({ part, role }) => role !== 'assistant' || isMedia(part));
  const general = [
    ...reasoning,
    ...tuning,
    ...noMedia.slice(0, 1),
    ...schemas,
    ...compressed,
    // Two faults at once must not cost the conversation its text.
    together(media),
    ...withNotes(results),
    together(parts),
  ];

  switch (refusal.cause) {
    case 'no-credit':
      return [];
    case 'too-long':
      return [...smallerWindows(refusal, refused), ...noMedia];
    case 'filtered': {
      const half = Math.floor(refused.prompt.messages.length / 2);
      const halves = [parts.filter(({ at }) => at >= half), parts.filter(({ at }) => at < half)];
      return [...singly(fresh(parts)), ...[fresh(parts), ...halves, parts].flatMap(withNotes)];
    }
    case 'media': {
      const isOwnAtFault = refused.prompt.messages.some((message) =>
        message.content.some((part) => isMedia(part) && refused.own.has(partDigest(part, message))),
      );
      return [...singly(media), ...noMedia, ...(isOwnAtFault ? [] : general)];
    }
    case 'reasoning':
      return [...reasoning, ...withoutParameters(refused, blamedParameters(refusal, refused)), ...general];
    case 'tool':
      return [...schemas, ...general];
    case 'parameter':
    case 'output-limit':
      return [...tuning, ...general];
    case 'unknown':
      return refusal.status === 413 ? [...noMedia, ...compressed, ...general] : general;
  }
}

interface Placed {
  part: AssistantPart;
  role: Message['role'];
  digest: string;
  /** The index of its message. */
  at: number;
  /** No provider has taken it yet: it is in or after the last reply. */
  isFresh: boolean;
}

/** The parts that a note may stand in for. The fresh ones come first, the model's own last among them, and then the largest. */
function partsOf({ prompt: { messages }, own }: Refused): Placed[] {
  const lastReply = messages.findLastIndex(({ role }) => role === 'assistant');
  const sizeOf = ({ part }: Placed) =>
    ('text' in part ? part.text : 'data' in part ? part.data : '')?.length ?? 0;
  const rank = ({ isFresh, role }: Placed) => (isFresh ? Number(role === 'assistant') : 2);
  return messages
    .flatMap((message, at) =>
      message.content.filter(isReplaceable).map((part) => ({
        part,
        role: message.role,
        digest: partDigest(part, message),
        at,
        isFresh: at >= lastReply,
      })),
    )
    .filter(({ digest }) => !own.has(digest))
    .sort((a, b) => rank(a) - rank(b) || sizeOf(b) - sizeOf(a));
}

function withNotes(parts: Placed[]): Remedy[] {
  const [first] = parts;
  if (!first) return [];
  const kinds = [...new Set(parts.map(({ part }) => part.type))].join(', ');
  const what = parts.length === 1 ? `an earlier ${kinds} part` : `${parts.length} earlier parts (${kinds})`;
  const digests = [...new Set(parts.map(({ digest }) => digest))];
  return [{ repairs: [{ kind: 'parts', digests }], changes: [`with a note in place of ${what}`] }];
}

function withoutReasoning({ prompt }: Refused): Remedy[] {
  const digests = [...new Set(prompt.messages.flatMap((message) => reasoningDigest(message) ?? []))];
  if (digests.length === 0) return [];
  return [{ repairs: [{ kind: 'reasoning', digests }], changes: ["without the model's earlier reasoning"] }];
}

function compression(window: number): Remedy {
  return { repairs: [], window, changes: ['with the conversation compressed'] };
}

function outputLimit({ route }: Refused, tokens: number): Remedy {
  return {
    repairs: [{ kind: 'output-limit', route, tokens }],
    changes: [`with an output limit of ${tokens} tokens`],
  };
}

function smallerWindows(refusal: Refusal, refused: Refused): Remedy[] {
  const { route, tokens: size = 0 } = refused;
  const lasting = (window: number): Remedy => {
    const tokens = Math.floor(window);
    return {
      repairs: [{ kind: 'window', route, tokens }],
      changes: [`compressed for a window of ${tokens} tokens`],
    };
  };
  const guessed = SHARES.map((share) => size * share).map((window) =>
    window < MIN_WINDOW ? compression(window) : lasting(window),
  );
  const { limit, used: counted = size } = lengthsIn(refusal);
  if (!limit) return guessed;
  const used = counted > size * MAX_COUNT_RATIO ? size : counted;
  const stated = lasting(Math.min(limit, (size * limit) / used));
  // A prompt that fits by itself was refused for the output that it leaves no room for.
  const isForOutput = used < limit && (used < counted || SPELLINGS.maxOutputTokens.test(refusal.said));
  return [
    stated,
    ...(isForOutput ? [combined([stated, outputLimit(refused, Math.floor(limit / 5))])] : []),
    ...guessed.filter((_, at) => size * (SHARES[at] ?? 0) < limit),
  ];
}

/** The dotted paths of a body's parameters. */
function pathsIn(fields: unknown, within = ''): string[] {
  if (!isRecord(fields) || Array.isArray(fields) || /schema|format/i.test(within)) return [];
  return Object.entries(fields).flatMap(([key, value]) =>
    value === undefined || STRUCTURE.test(within + key)
      ? []
      : [within + key, ...pathsIn(value, `${within}${key}.`)],
  );
}

/** The one parameter that a refusal points to most exactly. A plain word counts only where it is set off as a name. */
function blamedParameters({ said, parameter }: Refusal, { prompt, body }: Refused): string[] {
  const words = new Set(said.match(/[a-z_]+(?:\.[a-z_]+)*/gi));
  const isSetOff = (name: string) =>
    [`'${name}'`, `"${name}"`, `\`${name}\``, `${name}:`].some((form) => said.includes(form));
  const isMentioned = (path: string) =>
    [path, path.slice(path.lastIndexOf('.') + 1)].some(
      (name) =>
        words.has(name) &&
        (/[_.A-Z]/.test(name) || PLAIN_NAMES.test(name) || (name === path && isSetOff(name))),
    );
  const paths = pathsIn(body);
  const blamed =
    paths.find((path) => parameter === path) ??
    paths.filter(isMentioned).sort((a, b) => b.length - a.length)[0];
  const own = OPTIONAL_FIELDS.find(
    (name) => prompt[name] !== undefined && SPELLINGS[name].test(blamed ?? `${parameter} ${said}`),
  );
  return [own ?? blamed ?? []].flat();
}

function withoutParameters({ route, prompt }: Refused, given: string[]): Remedy[] {
  const names = [...new Set(given)].filter((name) => !prompt.omit?.includes(name));
  if (names.length === 0) return [];
  return [
    {
      repairs: names.map((name) => ({ kind: 'parameter', route, name, digest: valueDigest(prompt, name) })),
      changes: [`without ${names.join(', ')}`],
    },
  ];
}

/** Providers point to a tool by its place in their own body, or by a name that the adapter may have respelled. */
function blamedTools(refusal: Refusal, { prompt, body }: Refused): ToolSpec[] {
  const { said, parameter } = refusal;
  const tools = prompt.withheldTools ?? prompt.tools;
  if (allowsNoTools(refusal)) return [...tools];
  const places = `${parameter} ${said}`;
  const [, group, declaration] = /tools[.[](\d+)(?:\]\.function_?declarations\[(\d+))?/i.exec(places) ?? [];
  const listed = valueAt(body, 'tools', Number(group));
  const sent = declaration ? valueAt(listed, 'functionDeclarations', Number(declaration)) : listed;
  const name =
    valueAt(sent, 'name') ??
    valueAt(sent, 'function', 'name') ??
    /(?:function|tool) ['"`]([^'"`]+)/i.exec(said)?.[1];
  const plain = (text: string) => text.replace(/[^a-z0-9]/gi, '');
  const tool =
    tools.find((spec) => spec.name === name) ??
    tools.find((spec) => typeof name === 'string' && plain(spec.name) === plain(name)) ??
    (body ? undefined : tools[Number(declaration ?? group)]);
  return tool ? [tool] : [];
}

function withoutTools({ route }: Refused, tools: ToolSpec[]): Remedy[] {
  const [first] = tools;
  if (!first) return [];
  return [
    {
      repairs: tools.map((tool) => ({ kind: 'tool', route, name: tool.name, digest: schemaDigest(tool) })),
      changes: [tools.length === 1 ? `without the tool ${first.name}` : 'without any tools'],
    },
  ];
}

function looseSchemas({ route, prompt }: Refused): Remedy[] {
  if ((prompt.withheldTools ?? prompt.tools).length === 0) return [];
  return [
    {
      repairs: [{ kind: 'schemas', route }],
      changes: ["with the tools' schemas moved into their descriptions"],
    },
  ];
}
