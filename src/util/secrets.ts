/** Finds the keys and passwords that this process has been given. */
import { isRecord } from '../protocol/validation.js';

/** The names of fields that hold a secret. */
export const SECRET_FIELD =
  /(?:pass(?:word|wd|phrase)s?|secrets?|token|authorization|cookies?|credentials?|(?:api|access|secret|private|signing)[_-]?keys?|^(?:pass|jwt|pin))$/i;
/** These mean a secret too, but only as a header, a server's variable, a flag or a parameter of an address. */
const SECRET_PARAMETER = /(?:^|[_-])(?:key|auth|pat|sig|signature)$/i;
const OWN_VARIABLE = /_API_KEY$|^GANGLION_AUTH_SECRET$/;
const OTHER_VARIABLE = /_(?:SECRET|SECRET_KEY|ACCESS_KEY|TOKEN|PASSWORD)$/;
/** Addresses that may be written without a scheme. */
const ADDRESS_NAME = /(?:url|proxy)$/i;
const MAX_LEVELS = 4;
const MAX_HELD = 256;

const held = new Set<string>();

/** Whether a value is unlike a word. Others, such as `ollama` or `postgres`, are placeholders that turn up in ordinary text. */
export function isDistinctive(value: string): boolean {
  return value.length >= 12 || (value.length >= 8 && /\d/.test(value));
}

/**
 * Notes the secrets in settings that no configuration shows: those of an adapter or a vector store that the host
 * made, and those that a function or a variable supplies. The longest unused go first. @returns `settings`.
 */
export function holdSecrets<Settings extends object>(settings: Settings): Settings {
  for (const secret of secretsIn(settings).filter(({ length }) => length >= 8)) {
    held.delete(secret);
    held.add(secret);
  }
  for (const oldest of held) if (held.size > MAX_HELD) held.delete(oldest);
  return settings;
}

/** What {@link holdSecrets} has noted so far. */
export function heldSecrets(): string[] {
  return [...held];
}

/** The secrets in a configuration and the environment, and those held so far, in each of their usual spellings. */
export function secretsOf(config: object, env: Record<string, string | undefined> = process.env): string[] {
  const inEnvironment = Object.entries(env).flatMap(([name, value = '']) => {
    const isSecret = OWN_VARIABLE.test(name) || (OTHER_VARIABLE.test(name) && isDistinctive(value));
    return (isSecret ? [value] : secretsInAddresses(name, value)).flatMap(spellingsOf);
  });
  return [...new Set([...secretsIn(config), ...inEnvironment, ...held])];
}

function secretsIn(settings: object): string[] {
  const search = (section: object, sectionName: string, level: number): string[] =>
    Object.entries(section).flatMap(([name, value]: [string, unknown]) => {
      if (Array.isArray(value)) return secretsInList(name, value);
      if (isRecord(value))
        return level < MAX_LEVELS && name !== 'logger' ? search(value, name, level + 1) : [];
      if (typeof value !== 'string') return [];
      if (SECRET_FIELD.test(name)) return credentialsIn(value);
      const isParameter = sectionName === 'headers' || sectionName === 'env';
      return isParameter ? secretsInParameter(name, value) : secretsInAddresses(name, value);
    });
  return search(settings, '', 0).flatMap(spellingsOf);
}

/** A list of addresses, or a program's arguments, such as `--token=…`, `--token …` and `Authorization: …`. */
function secretsInList(name: string, list: unknown[]): string[] {
  const items = list.filter((item) => typeof item === 'string');
  if (name !== 'args') return items.flatMap((item) => secretsInAddresses(name, item));
  return items.flatMap((item, at) => {
    const flag = /^-[\w-]+$/.exec(items[at - 1] ?? '')?.[0] ?? '';
    const [, key = flag, value = item] = /^([\w-]+)(?:=|:(?!\/\/) *)(.+)$/.exec(item) ?? [];
    return secretsInParameter(key, value);
  });
}

function secretsInParameter(name: string, value: string): string[] {
  const isSecret = SECRET_FIELD.test(name) || SECRET_PARAMETER.test(name);
  return isSecret ? credentialsIn(value).filter(isDistinctive) : secretsInAddresses(name, value);
}

/** A header's value without its scheme, and with the password that `Basic` encodes. */
function credentialsIn(value: string): string[] {
  const [, scheme = '', secret = value] = /^(Bearer|Basic|Token|Api-?Key) +(.+)$/is.exec(value) ?? [];
  if (scheme.toLowerCase() !== 'basic') return [secret];
  const password = Buffer.from(secret, 'base64').toString().replace(/^.*?:/, '');
  return isDistinctive(password) ? [secret, password] : [secret];
}

/** The passwords, tokens and keys in one address, or in several with commas between them. */
function secretsInAddresses(name: string, value: string): string[] {
  if (!value.includes('://') && !ADDRESS_NAME.test(name)) return [];
  return value.split(/,\s*(?=[a-z]+:\/\/)/i).flatMap((address) => {
    const credentials = /^([^/]*)@/.exec(address.replace(/^.*?:\/\//, ''))?.[1] ?? '';
    // A lone name is a token.
    const password = credentials.replace(/^[^:]*:(?=.)|:$/, '');
    const basic = Buffer.from(decoded(credentials)).toString('base64');
    const parameters = [...address.matchAll(/[?&]([\w-]+)=([^&#]+)/g)].flatMap(([, key = '', text = '']) =>
      secretsInParameter(key, text),
    );
    return [password, ...parameters]
      .filter(isDistinctive)
      .flatMap((secret) => [secret, decoded(secret), ...(secret === password ? [basic] : [])]);
  });
}

function spellingsOf(secret: string): string[] {
  // The detour through bytes mends half a character, which could not be encoded.
  const encoded = encodeURIComponent(Buffer.from(secret).toString());
  const strictly = encoded.replace(/[!'()*]/g, (mark) => `%${mark.charCodeAt(0).toString(16).toUpperCase()}`);
  const inLowerCase = encoded.replace(/%../g, (code) => code.toLowerCase());
  const inJson = JSON.stringify(secret).slice(1, -1);
  return [...new Set([secret, secret.trim(), encoded, strictly, inLowerCase, inJson])].filter(Boolean);
}

function decoded(text: string): string {
  try {
    return decodeURIComponent(text);
  } catch {
    return text;
  }
}
