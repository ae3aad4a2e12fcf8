/** Sorts providers' refusals by cause. They share no codes, so their words decide. */

import { GanglionError } from '../protocol/errors.js';
import { endOf, startOf } from '../protocol/text.js';
import { stringAt } from './plugin/fields.js';

export type Cause =
  | 'no-credit'
  | 'filtered'
  | 'output-limit'
  | 'too-long'
  | 'reasoning'
  | 'tool'
  | 'media'
  | 'parameter'
  | 'unknown';

export interface Refusal {
  cause: Cause;
  status?: number;
  /** All that the provider said. */
  said: string;
  /** The field that the provider blames, if it names one apart from its message. */
  parameter?: string;
}

/** The statuses that mean "this request is wrong". */
const BAD_REQUEST = [400, 413, 422];

const anyOf = (...patterns: RegExp[]) => new RegExp(patterns.map(({ source }) => source).join('|'), 'i');

/** What is wrong when a request fails although no change to it could help. */
export type Fault = 'key' | 'model' | 'account' | 'generation';

/** Some servers report these as a bad request. A repair would be in vain, or would be kept for a chance success. */
const FAULTS: [Fault, RegExp][] = [
  ['key', /(incorrect|invalid) api[_ ]key|api[_ ]key (is )?(not valid|invalid|expired)/i],
  [
    'model',
    anyOf(
      /model[_ ]not[_ ](found|exist)|model \S+ (does not exist|(was )?not found)|decommissioned/,
      /not a valid model|(invalid|unknown) model( name|:)|model identifier is invalid/,
    ),
  ],
  ['account', /location is not supported|must be verified to (use|stream)|organization has been disabled/i],
  ['generation', /tool_use_failed|output_parse_failed|json_validate_failed/i],
];

/** The model, or the way its server was started, allows no tools at all. */
const NO_TOOLS = anyOf(
  /(not|that) support (tools|tool (use|calling)|function calling)(?! with| in| when)/,
  /(tool|function) calling\W* is not (supported|enabled)(?! with (?!this model))/,
  /--enable-auto-tool-choice|tools param requires --jinja/,
);

/** The first that matches is the cause. */
const CAUSES: [Cause, RegExp][] = [
  [
    'no-credit',
    anyOf(
      /insufficient[_ ](quota|balance|credits?|funds)|credit balance|out of credits?|arrearage/,
      /API usage limits?|spend(ing)?[_ ]limit|billing_hard_limit/,
    ),
  ],
  [
    'filtered',
    anyOf(
      /content[_ ]?(filter|policy|management)|ResponsibleAI|prohibited_content|safety (system|filter)/,
      /data_?inspection_?failed|inappropriate content|content exists risk|(was|been) (flagged|filtered)/,
      /censorship_blocked|unsafe or sensitive content|for safety reasons|violated guardrail/,
    ),
  ],
  [
    'output-limit',
    /^(?!.*(context|inputs\W* tokens)).*max_?(completion_?|output_?|new_)?tokens\b.{0,120}?(too large|>|<=|at most|less than|exceed|range|\[\d)/is,
  ],
  [
    'too-long',
    anyOf(
      /context[_ ](length|window|size|limit)|(prompt|input|request|message)s? (is |are )?too long|too many (input )?tokens/,
      /token count.{0,40}exceeds|exceed.{0,40}token limit|maximum (prompt|input) length|range of input length/,
      /reduce the length|string_above_max_length|request (body )?too large for/,
      /(input|prompt)( length| tokens)?[ \d]* exceeds? |maximum model length|inputs\W* tokens \+/,
      /max_tokens must be at least 1, got -/,
    ),
  ],
  [
    'reasoning',
    /signature|encrypted[_ ]content|thinking`? blocks?|redacted_thinking|reasoning_content|\brs_\w+|reasoning item/i,
  ],
  [
    'tool',
    anyOf(
      /\btools[.[]\d|function_?declarations|input_schema|schema for (function|tool)|tool('s)? schema|support tool/,
      NO_TOOLS,
    ),
  ],
  [
    'media',
    /image|\bpdf\b|document(?!ation)|\bmedia|mime.?type|audio|video|\bvision|multimodal|\bfiles?(\b|_)|inline_?data/i,
  ],
  [
    'parameter',
    anyOf(
      /(unsupported|unknown|unrecognized|unexpected|invalid)[_ ](request )?(param|argument|field|name|value|keyword)/,
      /extra inputs|not (supported|permitted)|does not support|deprecated|schema is too complex|response_format/,
    ),
  ],
];

/** Some servers refuse a request under another status. Only these plain words count there. */
const UNDER_OTHER_STATUS: Record<number, RegExp> = {
  402: /^/,
  403: /credit|spend(ing)?[_ ]limit|was flagged/i,
  404: /support (image input|tool use)/i,
  429: /insufficient[_ ](quota|balance)|spend(ing)?[_ ]limit|request too large for/i,
  451: /censorship|content/i,
  500: anyOf(
    /context (size|length)|(prompt|input) is too long|requires --jinja/,
    /image input|missing data required for image|image: unknown format|invalid image|(load|decode|process) image/,
    /data_?inspection_?failed|inappropriate content|content management policy|was flagged/,
  ),
};

export const ASK_OPERATOR = 'Please ask whoever runs this service to look into it.';

const FOR_USERS: Record<Exclude<Cause, 'unknown'>, string> = {
  'no-credit': 'This service has used up its allowance for the language model. Please tell whoever runs it.',
  filtered: "The language model's content filter refused this request. Try asking in another way.",
  'too-long': 'This is more than the language model can read at once. Please shorten it or send it in parts.',
  media:
    'The language model could not take an attached image or file. Send a smaller one, or another format.',
  reasoning: 'The language model refused its own earlier reasoning. Please start a new conversation.',
  tool: `The language model could not take one of the assistant's abilities. ${ASK_OPERATOR}`,
  parameter: `The language model refused one of this service's settings. ${ASK_OPERATOR}`,
  'output-limit': `The language model refused this service's limit on its output. ${ASK_OPERATOR}`,
};

/** Of a longer message, this much of each end is read. */
const MAX_READ = 2_000;

/** All that the provider said, without its links, whose words say nothing of the cause. */
function wordsOf({ message, cause: body }: GanglionError): string {
  const field = (...path: string[]) => stringAt(body, 'error', ...path);
  // A router passes on its upstream's words as `raw`.
  const extras = [field('code'), field('type'), field('details', 'error_code'), field('metadata', 'raw')];
  const said = [message.replace(/^\S+ answered \d+: /, ''), ...extras].filter(Boolean).join(' ');
  // A provider may quote the request, and the patterns that read this are not all linear.
  const ends = said.length > 2 * MAX_READ ? `${startOf(said, MAX_READ)} ${endOf(said, MAX_READ)}` : said;
  return ends.replace(/https?:\/\/[^\s"']+/g, '');
}

/** What is really at fault, where a provider blames the request. */
export function faultOf(error: GanglionError): Fault | undefined {
  const status = Number(error.details?.status);
  const said = wordsOf(error);
  if (status === 404) return UNDER_OTHER_STATUS[status]?.test(said) ? undefined : 'model';
  return BAD_REQUEST.includes(status) ? FAULTS.find(([, pattern]) => pattern.test(said))?.[0] : undefined;
}

/** @returns nothing if the error is no refusal of what was sent, as with an outage or a wrong key. */
export function refusalOf(error: GanglionError): Refusal | undefined {
  const { code, details, cause: body } = error;
  if (faultOf(error)) return undefined;
  const status = typeof details?.status === 'number' ? details.status : undefined;
  const said = wordsOf(error);
  const isBadRequest = code === 'PROVIDER_REJECTED' && status !== undefined && BAD_REQUEST.includes(status);
  const mayRefuse =
    status === undefined ? code === 'PROVIDER_REJECTED' : UNDER_OTHER_STATUS[status]?.test(said);
  if (!isBadRequest && !mayRefuse) return undefined;
  const known = status === 402 ? 'no-credit' : CAUSES.find(([, pattern]) => pattern.test(said))?.[0];
  const cause = known ?? (isBadRequest ? 'unknown' : undefined);
  return cause && { cause, status, said, parameter: stringAt(body, 'error', 'param') };
}

/** Whether a refusal is of tools as such, and not of one schema. */
export function allowsNoTools({ said }: Refusal): boolean {
  return NO_TOOLS.test(said);
}

/** The error with its real cause in the user's message. No wait cures a refusal. */
export function explained(error: GanglionError, cause: Cause): GanglionError {
  if (error.details?.refusal) return error;
  const remedy = cause === 'no-credit' ? ' Add credit to the account, or raise its limit.' : '';
  return new GanglionError(error.code, error.message + remedy, {
    cause: error.cause,
    retryable: false,
    userMessage: cause === 'unknown' ? error.userMessage : FOR_USERS[cause],
    details: { ...error.details, refusal: cause },
  });
}

const numberIn = (said: string, pattern: RegExp) =>
  Number(
    pattern
      .exec(said.replace(/(?<=\d),(?=\d{3})/g, ''))
      ?.slice(1)
      .find(Boolean),
  ) || undefined;

/** The window and the prompt's size, in the provider's tokens, as far as a refusal for length gives them. */
export function lengthsIn({ said }: Refusal): { limit?: number; used?: number } {
  return {
    limit: numberIn(
      said,
      anyOf(
        /(?:(?:context|prompt|model|allowed input) length|context (?:size|window)|max size|limit|allowed)(?: is| of)?(?: only)?[ :(]+(\d{3,})(?![\d ]*\+)/,
        /(?:>|<=) (\d{3,})|\[1, (\d{3,})\]|(\d{3,}) maximum context/,
      ),
    ),
    used:
      numberIn(
        said,
        /(\d{3,}) (?:in the messages|in your prompt|of text input|`?inputs?`? tokens)|(\d{3,}) \+ \d+ >/i,
      ) ??
      numberIn(
        said,
        /(?:resulted in|requested(?: about)?|too long:|token count(?: of)?|request|contains|input length|\(length)[ :(]+(\d{3,})/i,
      ),
  };
}

/** The largest output that a refusal of the output limit allows. The other number in it is the one that was sent. */
export function outputLimitIn({ said }: Refusal): number | undefined {
  const numbers = said.match(/(?<![\w.-])\d{3,6}(?![\w-])/g)?.map(Number) ?? [];
  return numbers.length === 0 ? undefined : Math.min(...numbers) - Number(/exclusive/.test(said));
}
