import { GanglionError } from '../protocol/errors.js';
import { isRecord } from '../protocol/validation.js';
import { maskEmails, NUMBER_RULES, REDACTED, type Rule, SECRET_RULES } from './mask-text.js';

const MAX_DEPTH = 32;
/** A shorter secret would match ordinary words. */
const MIN_SECRET_LENGTH = 8;

const SECRET_FIELD =
  /(?:pass(?:word|wd|phrase)s?|secrets?|token|authorization|cookies?|credentials?|(?:api|access|secret|private|signing)[_-]?keys?|^(?:pass|jwt|pin))$/i;
const PERSONAL_FIELD =
  /(?:(?:phone|mobile|credit[_-]?card)(?:[_-]?number)?|card[_-]?number|^(?:cv[vc]|ssn))$/i;
/** What ties lines and events together, and counts under names that a planner chose. Deeper down, these names are a tool's. */
const KEPT_FIELD = /^(?:(?:trace|session|request|run|call|step)Id|usageByStep)$/;
const ID_FIELD = /(?:^id|[_-]id|Id|ID)s?$/;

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

function apply(rules: readonly Rule[], text: string): string {
  return rules.reduce((masked, rule) => rule(masked), text);
}

/** The keys and passwords that a configuration and the environment hold. */
export function secretsOf(config: object, env: Record<string, string | undefined> = process.env): string[] {
  const secrets = new Set<string>();
  const search = (settings: object, levels: number) => {
    for (const [name, value] of Object.entries(settings)) {
      if (typeof value === 'string' && SECRET_FIELD.test(name)) secrets.add(value.replace(/^Bearer /, ''));
      else if (levels > 0 && name !== 'logger' && isRecord(value) && !Array.isArray(value))
        search(value, levels - 1);
    }
  };
  search(config, 4);
  for (const [name, value] of Object.entries(env))
    if (value && /_API_KEY$|^GANGLION_AUTH_SECRET$/.test(name)) secrets.add(value);
  return [...secrets];
}
