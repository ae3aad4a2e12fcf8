import { brief } from '../../context/briefs.js';
import { keys } from '../../context/run-steps.js';
import type { Key } from '../../durable/keys.js';
import { parseExactly } from '../../protocol/exact-numbers.js';
import { checkJsonText } from '../../protocol/json-limits.js';
import { type Message, textOf } from '../../protocol/messages.js';
import type { Prompt } from '../../protocol/model.js';
import type { Checked } from '../../protocol/standard-schema.js';
import { isRecord } from '../../protocol/validation.js';
import { fitToWindow } from '../prompt/window.js';
import type { Scope } from '../run/scope.js';
import { callModel, type ModelJob } from './model-call.js';

/**
 * Thinking that a model left at the start of its text, where any JSON is a draft. A cut leaves the block open,
 * and some chat templates open it in the prompt, so that the reply only closes it, on a line of its own.
 */
const THINKING = /^\s*<think>.*?(?:<\/think>|$)|^.*?(?:\n<\/think>|<\/think>\n)/s;

export type JsonCheck<T> = (value: unknown) => Checked<T> | Promise<Checked<T>>;

/** Finds the JSON in a model's text, be it bare, fenced or among other words, and checks it. */
export async function parseJsonReply<T>(reply: string, check: JsonCheck<T>): Promise<Checked<T>> {
  const text = reply.replace(THINKING, '');
  const fenced = /```(?:json)?[^\S\n]*\n(.*?)```/is.exec(text)?.[1];
  const between = (open: string, close: string) =>
    text.slice(text.indexOf(open), text.lastIndexOf(close) + 1);
  // The longer is the outer: a list of one object is still a list.
  const embedded = [between('{', '}'), between('[', ']')].sort((a, b) => b.length - a.length);
  for (const candidate of [text, fenced ?? '', ...embedded]) {
    let value: unknown;
    try {
      checkJsonText(candidate, 'The reply');
      value = parseExactly(candidate);
    } catch {
      continue;
    }
    return check(value);
  }
  return { ok: false, problems: ['it is not valid JSON'] };
}

/** A model often writes null for a field that it means to leave out. */
export function withoutNulls(fields: object): Record<string, unknown> {
  return Object.fromEntries(Object.entries(fields).filter(([, value]) => value !== null));
}

export function repairRequest(problems: string[]): Message {
  return brief(
    `That reply cannot be used: ${problems.join('; ')}. Send the corrected JSON and nothing else.`,
  );
}

/** Asks for JSON, and once more if it is malformed. The caller has a safe fallback for a second failure. */
export async function askForJson<T>(
  scope: Scope,
  job: Omit<ModelJob, 'fit'>,
  check: JsonCheck<T>,
): Promise<Checked<T>> {
  const ask = async (key: Key, followUp: Message[]) => {
    const prompt = async (): Promise<Prompt> => {
      const base = await job.prompt();
      return { ...base, messages: [...base.messages, ...followUp] };
    };
    const text = textOf((await callModel(scope, { ...job, key, prompt, fit: fitToWindow })).message);
    return {
      text,
      checked: await parseJsonReply(text, (value) =>
        check(isRecord(value) && !Array.isArray(value) ? withoutNulls(value) : value),
      ),
    };
  };
  const { text, checked } = await ask(job.key, []);
  if (checked.ok) return checked;
  const said: Message = { role: 'assistant', content: [{ type: 'text', text: text || '(nothing)' }] };
  return (await ask(keys.secondTry(job.key), [said, repairRequest(checked.problems)])).checked;
}
