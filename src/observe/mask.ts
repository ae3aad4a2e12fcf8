import { createHash } from 'node:crypto';
import { GanglionError } from '../protocol/errors.js';
import { SECRET_FIELD } from '../util/secrets.js';
import { maskEmails, NUMBER_RULES, REDACTED, type Rule, SECRET_RULES } from './mask-text.js';

const MAX_DEPTH = 32;
/** A shorter secret would match ordinary words. */
const MIN_SECRET_LENGTH = 8;

const PERSONAL_FIELD =
  /(?:(?:phone|mobile|credit[_-]?card)(?:[_-]?number)?|card[_-]?number|^(?:cv[vc]|ssn))$/i;
/** What ties lines and events together, and counts under names that a planner chose. Deeper down, these names are a tool's. */
const KEPT_FIELD = /^(?:(?:trace|session|request|run|call|step)Id|usageByStep)$/;
const ID_FIELD = /(?:^id|[_-]id|Id|ID)s?$/;
const OWNER_FIELD = /^(?:(?:user|org|organization)(?:Id|_id)|onBehalfOf|tenant)$/;
const PSEUDONYM = '[id:';

/** Makes copies of values with secrets and personal data taken out. */
export class Masker {
  readonly #idRules: readonly Rule[];
  readonly #rules: readonly Rule[];

  /** `secrets` are masked wherever they appear, whatever they look like. */
  constructor(secrets: readonly string[] = []) {
    const known = secrets
      .filter((secret) => secret.length >= MIN_SECRET_LENGTH)
      .sort((a, b) => b.length - a.length)
      .map((secret) => (text: string) => text.replaceAll(secret, REDACTED));
    this.#idRules = [...known, ...SECRET_RULES, maskEmails];
    this.#rules = [...this.#idRules, ...NUMBER_RULES];
  }

  text(text: string): string {
    return apply(this.#rules, text);
  }

  /** A user's or an organisation's id. One that must be masked gets a pseudonym, so that it stays apart from the others. */
  id(id: string): string {
    // Nobody can pass for another by taking their pseudonym as an id.
    if (apply(this.#idRules, id) === id && !id.startsWith(PSEUDONYM)) return id;
    return `${PSEUDONYM}${createHash('sha256').update(id).digest('hex').slice(0, 24)}]`;
  }

  /** Never changes `fields`, and never throws. */
  fields(fields: object): Record<string, unknown> {
    return this.#fields(fields, Object.keys(fields), new Map([[fields, '[circular]']]), 0);
  }

  #fields(from: object, names: string[], seen: Map<object, unknown>, depth: number): Record<string, unknown> {
    return Object.fromEntries(
      names.map((name) => {
        const shown = maskEmails(name);
        try {
          return [shown, this.#field(name, Reflect.get(from, name), seen, depth)];
        } catch {
          return [shown, '[unreadable]'];
        }
      }),
    );
  }

  #field(name: string, value: unknown, seen: Map<object, unknown>, depth: number): unknown {
    if (value === undefined || value === null || typeof value === 'boolean') return value;
    if (depth === 0 && KEPT_FIELD.test(name)) return value;
    if (SECRET_FIELD.test(name)) return typeof value === 'number' && /token$/i.test(name) ? value : REDACTED;
    if (PERSONAL_FIELD.test(name)) return REDACTED;
    if (typeof value === 'string' && OWNER_FIELD.test(name)) return this.id(value);
    if (typeof value === 'string') return apply(ID_FIELD.test(name) ? this.#idRules : this.#rules, value);
    if (typeof value !== 'object' || value instanceof Date) return value;
    if (seen.has(value)) return seen.get(value);
    if (depth === MAX_DEPTH) return '[too deep]';
    seen.set(value, '[circular]');
    const copy = this.#copy(name, value, seen, depth + 1);
    seen.set(value, copy);
    return copy;
  }

  #copy(name: string, value: object, seen: Map<object, unknown>, depth: number): unknown {
    if (value instanceof Error) return this.#error(value, seen, depth);
    if (ArrayBuffer.isView(value)) return `[${value.byteLength} bytes]`;
    if (Array.isArray(value) || value instanceof Set)
      return [...value].map((item) => this.#field(name, item, seen, depth));
    if (value instanceof Map || value instanceof Headers)
      return this.#field(name, Object.fromEntries(value), seen, depth);
    if ('toJSON' in value && typeof value.toJSON === 'function')
      return this.#field(name, value.toJSON(), seen, depth);
    return this.#fields(value, Object.keys(value), seen, depth);
  }

  /** Still an `Error`, since loggers treat those specially. */
  #error(error: Error, seen: Map<object, unknown>, depth: number): Error {
    const copy = error instanceof GanglionError ? new GanglionError(error.code, '') : new Error();
    const shown = Object.keys(error);
    const hidden = ['name', 'message', 'stack', 'cause', 'errors', 'code'].filter((name) => name in error);
    for (const [name, value] of Object.entries(this.#fields(error, [...hidden, ...shown], seen, depth))) {
      const enumerable = shown.includes(name);
      Object.defineProperty(copy, name, { value, enumerable, writable: true, configurable: true });
    }
    return copy;
  }
}

/**
 * How a user's or an organisation's id appears in masked events and logs: as itself, or for an e-mail address
 * as a pseudonym that is the same on every node.
 */
export function maskedId(id: string): string {
  return new Masker().id(id);
}

function apply(rules: readonly Rule[], text: string): string {
  return rules.reduce((masked, rule) => rule(masked), text);
}
