import type { Message } from '../../protocol/messages.js';
import type { ToolGate } from '../../tools/gate.js';
import type { Scope } from '../run/scope.js';

/** A longer result keeps its head and its tail. */
const MAX_RESULT_LENGTH = 40_000;
const LONE_SURROGATE = /\p{Cs}/gu;

/** What the model gets of a tool's result. `clipped` says that it is not the whole. */
export async function presentResult(
  _scope: Scope,
  _key: string,
  text: string,
): Promise<{ text: string; clipped: boolean }> {
  const half = MAX_RESULT_LENGTH / 2;
  const clipped = text.length > MAX_RESULT_LENGTH;
  const shown = clipped
    ? `${text.slice(0, half)}\n[${text.length - MAX_RESULT_LENGTH} characters left out]\n${text.slice(-half)}`
    : text;
  // Providers refuse half a character, and one in the history would fail every later turn of the session.
  return { text: shown.replace(LONE_SURROGATE, '\uFFFD'), clipped };
}

/** The whole of a result that was clipped. */
export async function wholeResult(_scope: Scope, _key: string): Promise<string | undefined> {
  return undefined;
}

/** Offers `read-result` once a message points to a stored result. Call it before each model call. */
export function reserveResultReader(_scope: Scope, _gate: ToolGate, _messages: readonly Message[]): void {}
