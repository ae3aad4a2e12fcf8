export const REDACTED = '[redacted]';

/** Replaces one kind of thing in a text. */
export type Rule = (text: string) => string;

const rule =
  (pattern: RegExp, replacement: string): Rule =>
  (text) =>
    text.replace(pattern, replacement);

// These run on text from users and tools, so each must take linear time: a repeat is bounded,
// or cannot fail once begun, or sits behind a lookbehind that lets it start only once in a word.

export const SECRET_RULES: readonly Rule[] = [
  rule(/-----BEGIN [A-Z ]{0,24}PRIVATE KEY-----.*?(?:-----END [A-Z ]{0,24}PRIVATE KEY-----|$)/gs, REDACTED),
  rule(/(:\/\/[^\s:/@"]{0,256}:)[^\s/"]{1,2048}@/g, `$1${REDACTED}@`),
  rule(/(:\/\/)[^\s:/?#@"]{1,2048}@/g, `$1${REDACTED}@`),
  rule(/(?<![\w-])eyJ[\w-]{4,}\.[\w-]{2,}\.[\w-]*/g, REDACTED),
  rule(/\b(Bearer {1,8})[\w.~+/=-]{6,}/gi, `$1${REDACTED}`),
  rule(
    /(?<![\w-])(?:sk-|[sr]k_(?:live|test)_|gh[pousr]_|github_pat_|glpat-|xox[a-z]-|AIza)[\w-]{12,}|\b(?:(?:AKIA|ASIA)[A-Z\d]{16}|(?:hf|npm|gsk)_[A-Za-z\d]{30,64})\b/g,
    REDACTED,
  ),
  rule(/((?:authorization|cookie)\\?["']?[:=] {0,8}\\?["']?)[^\r\n"'\\]+/gi, `$1${REDACTED}`),
  rule(
    /((?:pass(?:word|wd|phrase)|secret|token|(?:api|access|secret|private)[_-]?key|[?&](?:key|sig|signature))\\?["']? {0,8}[:=] {0,8})(?:(\\?")[^"\r\n]*?(?=\\?"|$)|(')[^'\r\n]*|[^\s"'&,;}]+)/gim,
    `$1$2$3${REDACTED}`,
  ),
  rule(
    /(--(?:[a-z]{1,32}-){0,3}(?:password|passphrase|secret|token|api-?key) {1,8})(?:"[^"\r\n]*"?|'[^'\r\n]*'?|[^\s-]\S*)/gi,
    `$1${REDACTED}`,
  ),
];

/** Latin, Greek and Cyrillic. In a script without spaces, an address would take the words around it too. */
const LETTER = 'A-Za-z\\u00C0-\\u052F\\u1E00-\\u1EFF';
const LOCAL = `[${LETTER}\\d_.%+-]`;
const EMAIL = new RegExp(
  `(?<!${LOCAL})${LOCAL}{1,256}@(?:[${LETTER}\\d-]{1,63}\\.){1,8}[${LETTER}]{2,24}`,
  'g',
);

export const maskEmails: Rule = (text) => (text.includes('@') ? text.replace(EMAIL, '[email]') : text);

const CARD = /(?<![\w-]|\d\.)[2-6]\d{3}(?:\d{9,15}|([ -])(?:\d{4}\1\d{4}\1\d{4}|\d{6}\1\d{4,5}))(?![\w-])/g;

/** Card and phone numbers. Only their usual shapes count, so that dates, counts and addresses are left alone. */
export const NUMBER_RULES: readonly Rule[] = [
  (text) => text.replace(CARD, (number) => (passesLuhn(number) ? '[card]' : number)),
  rule(/(?<![\w+])\+[1-9](?:[ .()-]{0,2}\d){7,14}(?!\d)/g, '[phone]'),
  rule(
    /(?<![\w-]|\d\.)(?:(?:1[ .-])?(?:\(\d{3}\) ?\d{3}[ .-]|\d{3}([.-])\d{3}\1)\d{4}|0\d{2,4}[ -]\d{3,4}[ -]?\d{3,4}|1[3-9]\d{9})(?![\w-])/g,
    '[phone]',
  ),
];

function passesLuhn(number: string): boolean {
  const digits = [...number.replace(/\D/g, '')].reverse().map(Number);
  const sum = digits.reduce((total, digit, at) => total + (at % 2 ? (digit * 2) % 9 || digit : digit), 0);
  return sum % 10 === 0;
}
