/** Holds a token to the models that it lists. */
import { GanglionError } from '../../protocol/errors.js';
import { matches } from '../../protocol/identity.js';
import { excerptOf } from '../../protocol/text.js';
import { isRecord } from '../../protocol/validation.js';
import { stringAt } from '../../providers/plugin/fields.js';
import { type Field, forEachField } from './body-fields.js';
import type { ProviderCall } from './call.js';

const MAX_NAME_LENGTH = 1_000;
/** The largest page of models that Anthropic and Google give. */
const WHOLE_LIST: Record<string, object> = {
  'claude.models': { limit: '1000' },
  'gemini.models': { pageSize: '1000' },
};

/** @throws `FORBIDDEN` unless the token may use the call's model, and every other that its body names. */
export function refuseOtherModels(call: ProviderCall): void {
  const { identity, protocol, request } = call;
  if (!identity.models || protocol.capability === 'models') return;
  const check = (model: string) => {
    // LiteLLM takes several names with commas between them.
    if (model && model.length <= MAX_NAME_LENGTH && model.split(',').every((name) => mayUse(call, name)))
      return;
    const problem = model
      ? `may not use the model "${excerptOf(model, 0, 100)}"`
      : 'needs a model to be named';
    const listed = excerptOf(identity.models?.join(', ') || 'none', 0, 1_000);
    throw new GanglionError('FORBIDDEN', `The token ${problem}. Use one that it lists: ${listed}.`);
  };
  check(request.model ?? '');
  forEachField(request.body, (field) => {
    if (typeof field.value === 'string' && namesModel(field)) check(field.value);
  });
}

/** Asks for one page that has them all, since a client stops at a page from which every model was left out. */
export function withWholeList(call: ProviderCall): ProviderCall {
  const { identity, request } = call;
  if (!identity.models) return call;
  return { ...call, request: { ...request, body: { ...request.body, ...WHOLE_LIST[request.protocol] } } };
}

/** A list of models in any family's format, with only those that the token may use. */
export function onlyAllowed(call: ProviderCall, list: unknown): unknown {
  if (!call.identity.models || !isRecord(list)) return list;
  if (Array.isArray(list)) return list.filter((model) => mayUse(call, nameOf(model)));
  const shown = Object.fromEntries(
    Object.entries(list).map(([key, value]) => [key, onlyAllowed(call, value)]),
  );
  if (!('first_id' in shown) || shown.has_more || !Array.isArray(shown.data)) return shown;
  const ids = shown.data.map(nameOf);
  return { ...shown, first_id: ids[0] ?? null, last_id: ids.at(-1) ?? null };
}

function nameOf(model: unknown): string {
  if (typeof model === 'string') return model;
  return stringAt(model, 'id') ?? stringAt(model, 'name') ?? stringAt(model, 'model') ?? '';
}

function mayUse({ identity, plugin }: ProviderCall, model: string): boolean {
  const names = spellingsOf(model, plugin.family);
  return identity.models?.some((pattern) => names.some((name) => matches(pattern, name))) ?? true;
}

function spellingsOf(model: string, family: string): string[] {
  if (family === 'gemini')
    return [model, model.includes('/') ? model.replace(/^models\//, '') : `models/${model}`];
  if (family === 'ollama')
    return [model, model.includes(':') ? model.replace(/:latest$/, '') : `${model}:latest`];
  return [model];
}

/** Besides a request's own model there are its fallbacks, those of a batch, and those that a provider's tools call. */
function namesModel({ name, holder, key, parent }: Field): boolean {
  // Some clients note on each message which model wrote it.
  if (parent?.name === 'messages') return false;
  if (name === 'model' || name === 'models' || name.endsWith('fallbacks')) return true;
  // LiteLLM also takes a map from a model to its fallbacks.
  return Boolean(parent?.name.endsWith('fallbacks')) && Array.isArray(holder[key]);
}
