import { heldSecrets, isDistinctive } from '../util/secrets.js';

/** What a model sees in place of a key or a password. */
export const WITHHELD = '[key withheld]';

type Span = [start: number, end: number];

// Each takes linear time: a match starts at a fixed mark, and the first cannot pass the slashes of the next.
const CREDENTIALS = /:\/\/(?<=(nats|tls|):\/\/)([^\s/"'`<>\\]{1,2048})@/g;
const PASSWORD_PARAMETER = /[?&](?:sentinel)?password=([^\s&#"'`<>\\]+)/gi;
/** What stands for a password in code and manuals. */
const PLACEHOLDER = /^(?:\$[\w{(]|%s$|%\(|#?\{|\[|\*+$|(?:pass|password|pwd)$)/i;
/** A lone name before the `@` is a token in an address of NATS, and in others if it is this long. */
const MIN_TOKEN_LENGTH = 20;
/** A shorter piece of a secret beside a cut is taken for chance. */
const MIN_PIECE_LENGTH = 4;

/** Text from a file or a command, without `secrets` and without the password of any URL. It keeps its lines. */
export function withoutSecrets(text: string, secrets: readonly string[]): string {
  return withheld(text, [...knownIn(text, secrets), ...passwordsIn(text)]);
}

/** For text that a model wrote and a person is to judge, where nothing may hide by looking like a password. */
export function withoutKnownSecrets(text: string, secrets: readonly string[]): string {
  return withheld(text, knownIn(text, secrets));
}

/** The texts before and after a cut, without the pieces of a secret that it may have gone through. */
export function withoutCutSecrets(head: string, tail: string, secrets: readonly string[]): [string, string] {
  let ending = /:\/\/[^\s/:]*:([^\s/@]+)$/.exec(head.slice(-2048))?.[1]?.length ?? 0;
  let beginning = /^[^\s/]{1,2048}(?=@)/.exec(tail)?.[0].length ?? 0;
  for (const secret of soughtOf(secrets)) {
    for (let length = MIN_PIECE_LENGTH; length < secret.length; length++) {
      if (head.endsWith(secret.slice(0, length))) ending = Math.max(ending, length);
      if (tail.startsWith(secret.slice(-length))) beginning = Math.max(beginning, length);
    }
  }
  const without = (text: string, piece: Span) =>
    withheld(text, [piece, ...knownIn(text, secrets), ...passwordsIn(text)]);
  return [without(head, [head.length - ending, head.length]), without(tail, [0, beginning])];
}

/** A secret of several lines is sought line by line, since line ends differ and a diff marks each line. */
function soughtOf(secrets: readonly string[]): string[] {
  const lines = [...secrets, ...heldSecrets()].flatMap((secret) => secret.split(/[\r\n]+/));
  return [...new Set(lines)].filter((line) => isDistinctive(line) && !/^-----.*-----$/.test(line));
}

function knownIn(text: string, secrets: readonly string[]): Span[] {
  const spans: Span[] = [];
  for (const secret of soughtOf(secrets)) {
    for (let at = text.indexOf(secret); at >= 0; at = text.indexOf(secret, at + secret.length))
      spans.push([at, at + secret.length]);
  }
  return spans;
}

function passwordsIn(text: string): Span[] {
  const spans: Span[] = [];
  const add = (password: string, end: number) => {
    if (!PLACEHOLDER.test(password)) spans.push([end - password.length, end]);
  };
  for (const { 0: whole, 1: natsScheme, 2: credentials = '', index } of text.matchAll(CREDENTIALS)) {
    // The `@` of `http://host:80?to=a@b` is in its query.
    if (/^[^:?#]*(:\d+)?[?#]/.test(credentials)) continue;
    const colon = credentials.indexOf(':');
    if (colon >= 0 || natsScheme || credentials.length >= MIN_TOKEN_LENGTH)
      add(credentials.slice(colon + 1), index + whole.length - 1);
  }
  for (const { 0: whole, 1: password = '', index } of text.matchAll(PASSWORD_PARAMETER))
    add(password, index + whole.length);
  return spans;
}

/** Spans that overlap become one, so that no part of either shows. */
function withheld(text: string, spans: Span[]): string {
  let [result, done] = ['', 0];
  for (const [start, end] of spans.filter(([from, to]) => to > from).sort(([a], [b]) => a - b)) {
    if (start >= done) result += text.slice(done, start) + WITHHELD;
    done = Math.max(done, end);
  }
  return result + text.slice(done);
}
