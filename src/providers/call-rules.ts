import { type ModelRules, type ProviderConfig, rulesFor } from '../config/settings/providers.js';
import { EFFORTS } from '../protocol/efforts.js';
import type { ModelCall, ModelRequest, ToolSpec } from '../protocol/model.js';
import type { Effort } from '../protocol/routes.js';
import { factsOf, type ModelFacts } from './catalogue/table.js';
import { withRules } from './request-body.js';

/** All that shapes one call's body besides its prompt: the model's rules, what we know of it, and the request's options. */
export interface CallRules extends ModelRules {
  facts: ModelFacts;
  /** The request's `providerOptions` for this provider. */
  options: Record<string, unknown>;
  warn(message: string): void;
}

/** The user's rules win over our table, and that over the `preset` of a kind of server. */
export function callRules(
  settings: ProviderConfig,
  provider: string,
  request: ModelRequest,
  call: Pick<ModelCall, 'onWarning'>,
  preset: ModelRules = {},
): CallRules {
  const { model } = request;
  const facts = factsOf(model);
  const own = rulesFor(settings, model);
  const vision = own.vision ?? facts.vision ?? preset.vision;
  const warn = (message: string) => call.onWarning?.(message);
  if (vision === false && own.vision === undefined && hasImage(request))
    warn(
      `${model} is not known to take images, so it got a note in place of each. Map the vision capability to a model that does, or set providers.${provider}.models.${model}.vision to true.`,
    );
  return {
    ...preset,
    ...own,
    vision,
    omit: [...(own.omit ?? []), ...(request.omit ?? [])],
    facts,
    options: request.providerOptions?.[provider] ?? {},
    warn,
  };
}

function hasImage({ messages }: ModelRequest): boolean {
  return messages.some(
    ({ role, content }) => role !== 'assistant' && content.some(({ type }) => type === 'image'),
  );
}

/** The body to send. Each of these wins over those before it: our own fields, the `body` rule, the effort's fields, the request's options, and `omit`. */
export function bodyUnder<Body extends object>(
  { body, options, omit }: CallRules,
  own: Body,
  effort: Partial<Body> = {},
): Record<string, unknown> {
  const ruled = withRules(withRules(own, { body }), { body: effort });
  return withRules(ruled, { body: options, omit });
}

/**
 * The level nearest to the one asked for, among those that both the model and its API have. A tie goes to the higher.
 * There is none if no effort was asked for, or the model has no levels.
 */
export function nearestEffort<Level extends Effort>(
  { effort, model }: ModelRequest,
  { facts, warn }: CallRules,
  ofApi: readonly Level[],
): Level | undefined {
  if (!effort) return undefined;
  const levels = ofApi.filter((level) => facts.efforts?.includes(level) ?? true);
  if (levels.length === 0 && effort !== 'none')
    warn(`${model} has no levels of effort, so "${effort}" was not sent.`);
  const distance = (level: Effort) => Math.abs(EFFORTS.indexOf(level) - EFFORTS.indexOf(effort) - 0.1);
  return levels.sort((a, b) => distance(a) - distance(b))[0];
}

/** The tools to declare. Withheld ones are declared only while the field that forbids their use, `choiceField`, may be sent. */
export function declaredTools(
  { tools, withheldTools = [] }: ModelRequest,
  { omit = [] }: ModelRules,
  choiceField: string,
): { tools: readonly ToolSpec[]; forbidden: boolean } {
  const forbidden = tools.length === 0 && !omit.some((path) => path.split('.')[0] === choiceField);
  return { tools: forbidden ? withheldTools : tools, forbidden };
}
