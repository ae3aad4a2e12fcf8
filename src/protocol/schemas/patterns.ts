/** Syntax of PCRE, Java or Go that JavaScript lacks, and would refuse or misread. */
const FOREIGN = /\(\?(?:[>#|(]|[a-zA-Z-]+[:)]|P[=>])|[+*?}]\+|\[:\^?\w+:\]|&&|\\[pPhHRQKGXea]|\\x\{/;
const ANYTHING = /(?:)/;

/** The expression, or nothing if JavaScript refuses it. */
export function tryRegExp(source: string, flags: string): RegExp | undefined {
  try {
    return new RegExp(source, flags);
  } catch {
    return undefined;
  }
}

/**
 * A schema's `pattern`, which its author may have written for Python, Go or JavaScript without the `u` flag.
 * One whose syntax has no counterpart here lets everything through, and is left to the tool to check.
 * @throws if it is a pattern in no language.
 */
export function regExpOf(pattern: string): RegExp {
  const clean = tryRegExp(pattern, 'u');
  if (clean) return clean;
  const [opening = '', flags = ''] = /^\(\?([ims]+)\)/.exec(pattern) ?? [];
  const source = pattern.slice(opening.length).replace(/\\[wdsWDS]-|\\.|\(\?P</gs, respell);
  const respelt = tryRegExp(source, `${flags}u`);
  if (respelt) return respelt;
  return FOREIGN.test(source.replace(/\\[^a-zA-Z]/g, '_')) ? ANYTHING : new RegExp(source, flags);
}

function respell(token: string): string {
  if (token === '(?P<') return '(?<';
  if (token === '\\A') return '(?<![^])';
  if (token === '\\Z' || token === '\\z') return '(?![^])';
  if (token.length === 3) return `${token.slice(0, 2)}\\x2d`;
  const code = token.charCodeAt(1);
  if (code > 0x7f) return token.slice(1);
  return /[a-z\d]/i.test(token) ? token : `\\x${code.toString(16).padStart(2, '0')}`;
}
