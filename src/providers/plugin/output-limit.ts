/** Reads and sets how much output a body in a provider's own protocol asks for. */
import type { OutputFields } from '../../config/plugin.js';
import { withRules } from '../request-body.js';
import { valueAt } from './fields.js';

const at = (body: object, path: string) => valueAt(body, ...path.split('.'));

/** Some servers take a number in a string, and a limit below 1 for none. */
function numbersAt(body: object, paths: string[] = []): number[] {
  return paths
    .flatMap((path) => [at(body, path)].filter((value) => value !== undefined))
    .map((value) => (Number(value) >= 1 ? Math.ceil(Number(value)) : Number.POSITIVE_INFINITY));
}

export function repliesAskedBy(body: object, { replies }: OutputFields): number {
  return Math.max(1, ...numbersAt(body, replies));
}

/** In tokens, over all of its replies. It is infinite if the body sets no limit. */
export function outputAskedBy(body: object, fields: OutputFields): number {
  const limits = numbersAt(body, fields.limit);
  return (limits.length > 0 ? Math.max(...limits) : Number.POSITIVE_INFINITY) * repliesAskedBy(body, fields);
}

/** A copy with one limit on each reply. `heeded` is the field that the server is known to go by, if there are several. */
export function withOutputLimit(body: object, { limit }: OutputFields, tokens: number, heeded = ''): object {
  const path =
    limit.find((known) => known === heeded) ??
    limit.find((known) => at(body, known) !== undefined) ??
    limit.find((known) => at(body, known.replace(/\.[^.]*$/, '')) !== undefined) ??
    limit[0];
  return withRules(withRules(body, { omit: limit }), { body: nested(path.split('.'), tokens) });
}

function nested([key = '', ...rest]: string[], value: number): Record<string, unknown> {
  return { [key]: rest.length > 0 ? nested(rest, value) : value };
}
