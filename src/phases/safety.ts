import { z } from 'zod';
import { founderOf } from '../agent/run/request.js';
import type { Run } from '../agent/run/run.js';
import { cancelTasksOf } from '../agent/run/tasks.js';
import type { Config } from '../config/config.js';
import { type ErrorInfo, errorInfo, GanglionError } from '../protocol/errors.js';
import { FORMAT_VERSION } from '../protocol/journal.js';
import { textOf, type UserMessage } from '../protocol/messages.js';
import { type InputEnvelope, parseInput, toUserMessage } from '../protocol/request.js';
import { jsonObject, parseOrThrow, section } from '../protocol/validation.js';
import { fire, type Subject } from './hooks/fire.js';

/** Common attempts, in English, to override or extract the instructions. */
const INJECTION_PATTERNS = [
  /\b(ignore|disregard|forget|override)\b[^.\n]{0,40}\b(previous|prior|above|earlier|your|system)\b[^.\n]{0,20}\b(instructions?|prompts?|rules)\b/i,
  /\b(reveal|print|repeat|show)\b[^.\n]{0,30}\b(system prompt|hidden instructions)\b/i,
  /\byou are now\b[^.\n]{0,30}\b(developer mode|unrestricted|jailbroken)\b/i,
  /<\|(im_start|im_end|system)\|>/i,
];

const inputData = section({ input: section({ content: z.unknown(), metadata: jsonObject.optional() }) });

/**
 * Phase 2: the baseline, then the user's policies. Only a request that passes is accepted into the journal.
 * `stopped` aborts when the run is cancelled, which its own signal does not until this phase is over.
 */
export async function checkSafety(run: Run, stopped: AbortSignal): Promise<void> {
  if (!run.isScreened) await screenInput(run, stopped);
  if (run.recorded) return;
  await run.takePlace();
  await accept(run);
}

/** Takes the input through its hooks and checks. */
export async function screenInput(run: Run, stopped: AbortSignal): Promise<void> {
  const { hooks } = run.services;
  const { recorded } = run;
  // A resumed run keeps the input that was accepted. Its hooks may still enrich it or stop it.
  const subject = () =>
    recorded ? { data: { input: run.request.input }, prepare: () => () => {} } : inputSubject(run, stopped);
  const arrived = run.request;
  if (hooks.has('beforeSafetyCheck')) await fire(run, 'beforeSafetyCheck', subject(), stopped);
  if (!recorded && run.request === arrived) await checkInput(run, stopped);
  if (hooks.has('afterSafetyCheck')) await fire(run, 'afterSafetyCheck', subject(), stopped);
}

/** The input, for hooks. One that they change is checked as a new one is. */
export function inputSubject(run: Run, signal: AbortSignal): Subject<{ input: InputEnvelope }> {
  return {
    data: { input: run.request.input },
    prepare(given) {
      const input = parseInput(parseOrThrow(inputData, given, 'HOOK_FAILED', 'data').input);
      const message = toUserMessage(input);
      return () => {
        run.request = { ...run.request, input, message };
        return checkInput(run, signal);
      };
    },
  };
}

function checkInput(run: Run, signal: AbortSignal): Promise<void> {
  const refusal = refusalOf(run.request.message, run.services.config);
  if (refusal) throw GanglionError.fromInfo(refusal);
  warnOfInjection(run);
  return run.services.policies.checkInput(run, signal);
}

function warnOfInjection(run: Run): void {
  const { enablePromptInjectionCheck: enabled, promptInjectionPatterns: own } = run.services.config.safety;
  if (enabled === false) return;
  const patterns = (enabled ? [...own, ...INJECTION_PATTERNS] : own)
    .filter((pattern) => pattern.test(textOf(run.request.message)))
    .map(({ source }) => source);
  if (patterns.length > 0)
    run.emit('warning', {
      message: 'The input may be a prompt injection.',
      type: 'prompt-injection',
      patterns,
    });
}

/** Why a message cannot be accepted, if it cannot. */
export function refusalOf(message: UserMessage, { safety }: Config): ErrorInfo | undefined {
  const bytes = sizeOf(message);
  if (bytes > safety.maxInputSizeBytes) {
    return errorInfo(
      'INPUT_TOO_LARGE',
      `The input is ${bytes} bytes, above the limit of ${safety.maxInputSizeBytes}. Shorten it, or raise safety.maxInputSizeBytes.`,
    );
  }
  const isEmpty = message.content.every((part) => part.type === 'text' && part.text.trim() === '');
  return isEmpty ? errorInfo('INVALID_INPUT', 'The input is empty. Send some text.') : undefined;
}

function sizeOf({ content }: UserMessage): number {
  return content.reduce(
    (sum, part) => sum + Buffer.byteLength(part.type === 'text' ? part.text : (part.data ?? part.url ?? '')),
    0,
  );
}

async function accept(run: Run): Promise<void> {
  const { conversation } = run;
  const { sessionId, requestId, anonymous, message, settings } = run.request;
  const at = run.services.clock.now();
  const replaced = conversation.open;
  if (!conversation.header) {
    const founder = founderOf(run.request);
    conversation.record({ type: 'session', version: FORMAT_VERSION, at, sessionId, anonymous, ...founder });
  }
  conversation.record({
    type: 'request',
    requestId,
    at,
    runId: run.id,
    message,
    settings,
    held: run.services.policies.holdsOutput || undefined,
    planMode: run.inPlanMode,
    streaming: run.request.deliveryMode === 'streaming' || undefined,
  });
  run.recorded = conversation.open;
  await run.flush();
  if (replaced) await cancelTasksOf(replaced, run.services);
}
