import type { ToolCallPart } from '../../protocol/messages.js';
import type { ModelRequest } from '../../protocol/model.js';
import { jsonOrText, numberAt, stringAt, valueAt } from '../plugin/fields.js';
import { toolCallOf } from '../tool-calls.js';
import { callNamer } from '../unnamed-calls.js';

/** Where Gemini, and LiteLLM in front of it, put a call's thought signature. */
const SIGNATURE_FIELDS = ['extra_content', 'provider_specific_fields'];
const EMPTY = '{}';

interface Call {
  index: number | undefined;
  id: string;
  name: string;
  json: string;
  /** The latest fragment, for as long as each has begun with the one before. */
  soFar: string | undefined;
  signed?: Record<string, unknown>;
}

/** Assembles tool calls from their fragments. Servers repeat, omit and reuse both indexes and ids. */
export class ChatCalls {
  readonly #calls: Call[] = [];

  /** `isWhole` says that this is a call of a whole message, and no fragment. */
  add(raw: unknown, isWhole: boolean): void {
    const given = valueAt(raw, 'function', 'arguments') ?? '';
    const json = typeof given === 'string' ? given : JSON.stringify(given);
    const fragment: Call = {
      index: numberAt(raw, 'index'),
      id: String(valueAt(raw, 'id') ?? ''),
      name: stringAt(raw, 'function', 'name') ?? '',
      json,
      soFar: json,
    };
    const call = isWhole ? undefined : this.#continuedBy(fragment);
    if (call) {
      call.id ||= fragment.id;
      call.name ||= fragment.name;
      extend(call, json);
    } else this.#calls.push(fragment);

    const owner = call ?? fragment;
    for (const field of SIGNATURE_FIELDS) {
      const value = valueAt(raw, field);
      if (value) owner.signed = { ...owner.signed, [field]: value };
    }
  }

  /** A call whose id is missing or taken gets a new one, so that each result has one call. */
  parts({ messages, tools }: ModelRequest, cutOff: boolean): ToolCallPart[] {
    const calls = this.#calls.filter(({ name, json }) => name || json);
    if (calls.length === 0) return [];
    const idFor = callNamer(messages);
    return calls.map((call) => {
      const isCutOff = cutOff && call === calls.at(-1);
      const json = isCutOff || isClosed(call) ? call.json : (call.soFar ?? call.json);
      return {
        ...toolCallOf({ id: idFor(call.id), name: call.name, json }, tools, isCutOff),
        ...(call.signed && { providerMetadata: call.signed }),
      };
    });
  }

  #continuedBy(fragment: Call): Call | undefined {
    const { index, id, name, json } = fragment;
    const isAtIndex = (call: Call) => index === undefined || (call.index ?? 0) === index;
    const hasId = (call: Call) => id !== '' && call.id === id;
    const call =
      this.#calls.findLast((known) => hasId(known) && isAtIndex(known)) ??
      this.#calls.findLast(isAtIndex) ??
      (name ? undefined : this.#calls.findLast(hasId));
    if (!call) return undefined;
    // Some servers make up an id for every fragment, so a new one needs a name too, or the last call's end.
    if (id && call.id && id !== call.id) return name || isClosed(call) ? undefined : call;
    if (!name || !call.name) return call;
    // Others repeat the name in every fragment.
    const isAnother =
      name !== call.name || (json.trim() !== '' && isClosed(call) && !restates(call, fragment));
    return isAnother ? undefined : call;
  }
}

function isClosed({ json }: Call): boolean {
  return json.trimEnd().endsWith('}') && typeof jsonOrText(json) === 'object';
}

/** Whether a fragment is a finished call sent once more, or either of the two is only a placeholder. */
function restates(call: Call, { id, json }: Call): boolean {
  return id !== '' && id === call.id && (json === call.json || json === EMPTY || call.json === EMPTY);
}

/** Some servers put `{}` before or after the arguments, repeat them at the end, or send all so far each time. */
function extend(call: Call, json: string): void {
  if (json === '' || ((json === EMPTY || json === call.json) && isClosed(call))) return;
  if (call.json === EMPTY) call.json = call.soFar = '';
  call.soFar = call.soFar !== undefined && json.startsWith(call.soFar) ? json : undefined;
  call.json += json;
}
