import type { Effort } from '../../protocol/routes.js';

/** What we know of a model that the data package does not say. */
export interface ModelFacts {
  contextTokens?: number;
  /** The most that one reply may hold, reasoning included. */
  maxOutputTokens?: number;
  vision?: boolean;
  /** The levels of effort that it takes. Empty for a model that has none, and absent if that is not known. */
  efforts?: readonly Effort[];
  /** On OpenAI's chat completions it takes no tools, or does not answer at all. */
  needsResponses?: boolean;
  /** Its thinking blocks hold only while all that came before them is unchanged. */
  bindsThinking?: boolean;
  /** The type of `thinking` by which a Claude model that thinks unasked is told not to. */
  thinkingOff?: 'disabled' | 'between_tools';
  /** How an older model is told to think: within a budget of tokens, or as much as it sees fit. */
  thinkingOn?: 'enabled' | 'adaptive';
}

const THREE: Effort[] = ['low', 'medium', 'high'];
const FIVE: Effort[] = [...THREE, 'xhigh', 'max'];

/**
 * Every row that matches a name applies, and a later row wins. Each family's first row describes its
 * newest models, so that a model released after this table is treated like them.
 */
const TABLE: [RegExp, ModelFacts][] = [
  [/^gpt-([5-9]|[12]\d)/, { efforts: FIVE, maxOutputTokens: 128_000 }],
  [
    /^(gpt-(5\.[6-9]|[6-9]|[12]\d)|(gpt-5|o\d).*-(pro|codex|deep-research)|codex-|computer-use)/,
    { needsResponses: true },
  ],
  [/^gpt-(5\.[6-9]|6-(luna|sol)|6\.1-terra)/, { efforts: ['none', ...FIVE] }],
  [/^gpt-5\.[2-5]/, { efforts: ['none', ...THREE, 'xhigh'] }],
  [/^gpt-5\.1/, { efforts: ['none', ...THREE] }],
  [/^gpt-5(-|$)/, { efforts: ['minimal', ...THREE] }],
  [/^gpt-5(\.1)?-codex/, { efforts: THREE }],
  [/^gpt-5\.[2-5]-codex/, { efforts: [...THREE, 'xhigh'] }],
  [/^gpt-5-pro/, { efforts: ['high'] }],
  [/^gpt-5\.[2-5]-pro/, { efforts: ['medium', 'high', 'xhigh'] }],
  // The package gives these 400,000 tokens, of which a prompt may take only this many.
  [/^gpt-5((\.[12])?(?!.*-chat)(-|$)|\.3-codex|\.4-(mini|nano))/, { contextTokens: 272_000 }],
  [/^(o\d(-|$)|codex-|computer-use)/, { efforts: THREE }],
  [/^o1-(mini|preview)/, { efforts: [] }],
  [/^gpt-oss/, { efforts: THREE, vision: false }],
  [/^(gpt-(3|4|audio)|chatgpt-|gpt-.*(chat|search))/, { needsResponses: false, efforts: [] }],
  [/^gpt-.*chat/, { maxOutputTokens: 16_384 }],
  [/^gpt-(3|4(-|$))/, { maxOutputTokens: 4_096 }],
  [/^(gpt-3|gpt-4(-0314|-0613|-32k|$)|o[13]-mini)/, { vision: false }],

  [/^claude-/, { maxOutputTokens: 128_000, efforts: FIVE }],
  [/^claude-[a-z]+-(5[-.][1-9](?!\d)|[6-9])/, { bindsThinking: true }],
  [/^claude-((sonnet|opus)-5(?![-.]\d(?!\d))|haiku-5[-.]5)/, { thinkingOff: 'disabled' }],
  [/^claude-sonnet-5[-.]5/, { thinkingOff: 'between_tools' }],
  [/^claude-([a-z]+-4|[34])/, { maxOutputTokens: 64_000, efforts: THREE, thinkingOn: 'enabled' }],
  [/^claude-[a-z]+-4[-.]6/, { efforts: [...THREE, 'max'], thinkingOn: 'adaptive' }],
  [/^claude-[a-z]+-4[-.][78]/, { maxOutputTokens: 128_000, efforts: FIVE, thinkingOn: 'adaptive' }],
  [/^claude-opus-4(?![-.][5-9])/, { maxOutputTokens: 32_000 }],
  [/^claude-3(?![-.]7)/, { maxOutputTokens: 4_096, efforts: [] }],
  [/^claude-3[-.]5/, { maxOutputTokens: 8_192 }],

  [/^gemini-/, { efforts: THREE, maxOutputTokens: 65_536 }],
  [/^gemini-3(\.[1-6])?-flash/, { efforts: ['minimal', ...THREE] }],
  [/^gemini-3-pro/, { efforts: ['low', 'high'] }],
  [/^gemini-2\.5/, { thinkingOn: 'enabled' }],
  [/^gemini-2\.5-flash/, { efforts: ['none', ...THREE] }],
  [/^gemini-(1|2\.0)/, { efforts: [], maxOutputTokens: 8_192 }],
  [/^gemini-(pro-latest|(2\.5|3|3\.1)-pro(?!.*(tts|image)))/, { contextTokens: 1_048_576 }],

  // As Ollama names them.
  [/^(llama3(\.[1-3])?|qwen2\.5(-coder)?|mistral|phi[34])(:|$)/, { vision: false, efforts: [] }],
  [/^(qwen3(-coder)?|deepseek-r1)(:|$)/, { vision: false }],
];

/** What routers and clouds put before a model's own name, as in `openai/`, `ft:` and `us.anthropic.`. */
const PREFIX = /^(.*\/|ft:|(\w+\.)?anthropic\.)/;

/** What the table says of a model. It is empty for a name that no row matches. */
export function factsOf(model: string): ModelFacts {
  const name = model.toLowerCase().replace(PREFIX, '');
  return Object.assign({}, ...TABLE.map(([names, facts]) => names.test(name) && facts));
}
