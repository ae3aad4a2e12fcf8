import type { Key } from '../durable/keys.js';
import { StepLog } from '../durable/log.js';
import { OUTCOME_UNKNOWN } from '../durable/steps.js';
import type { StreamChunk } from '../protocol/chunks.js';
import { messageForModel } from '../protocol/errors.js';
import type { Format1Record, JournalRecord, RecordOf, StepRecord } from '../protocol/journal.js';
import {
  type Message,
  type ToolCallPart,
  type ToolMessage,
  textOf,
  toolCallsOf,
  toolError,
  type UserMessage,
  userText,
} from '../protocol/messages.js';
import type { EngineOutput } from '../protocol/output.js';
import type { Repair } from '../protocol/repairs.js';
import { ownerIdsOf } from '../protocol/session-wire.js';
import { fromFormat1, isFormat1 } from './format-1.js';
import { withNotes, withoutRepeats } from './notes.js';
import { NOT_RUN } from './pairing.js';
import { repairMessages } from './repairs.js';
import { APPROVAL, keys, MODEL, NOTE, REPAIR, TOOL } from './run-steps.js';

/** A request that was accepted, with all that its run has done. */
export class OpenRequest {
  readonly log = new StepLog();
  #noted: { request: UserMessage; notes: unknown[]; message: UserMessage } | undefined;

  constructor(readonly request: RecordOf<'request'>) {}

  add(record: StepRecord | Format1Record): void {
    for (const step of isFormat1(record) ? fromFormat1(record, this.log) : [record]) this.log.add(step);
  }

  /** The questions that have no answer yet. Those that release 0.1 recorded name no principal, so each is given it. */
  questions(): StreamChunk[] {
    const principal = ownerIdsOf(this.request.settings.principal);
    return this.log.all(APPROVAL).flatMap(({ start, result }): StreamChunk | [] => {
      if (!start || result) return [];
      const chunk = start.input;
      if (chunk.type === 'approval-request') return { ...chunk, request: { ...chunk.request, principal } };
      return chunk.type === 'plan-preview' ? { ...chunk, principal } : chunk;
    });
  }

  get repairs(): Repair[] {
    return this.log.all(REPAIR).flatMap(({ result }) => result?.value ?? []);
  }

  /** The request with its notes in front. It stays one object, so that it is counted once. */
  withNotes(request: UserMessage): UserMessage {
    const notes = [keys.guidance, keys.recall].map((key) => this.log.value(NOTE, key));
    if (this.#noted?.request !== request || this.#noted.notes.some((texts, at) => texts !== notes[at]))
      this.#noted = {
        request,
        notes,
        message: withNotes(
          request,
          notes.flatMap((texts) => texts ?? []),
        ),
      };
    return this.#noted.message;
  }

  /** The turn as its user may read it. */
  messages(output?: EngineOutput): Message[] {
    return withAnswer([this.request.message, ...this.#work()], output);
  }

  /** The turn as the model was given it, which is how later prompts carry it after `history`. */
  prompted(history: readonly Message[], output?: EngineOutput): Message[] {
    const { repairs } = this;
    if (repairs.some(({ kind }) => kind === 'input')) return [];
    const request = withoutRepeats(this.withNotes(this.request.message), history);
    return withAnswer(repairMessages([request, ...this.#work(), ...this.#correction()], repairs), output);
  }

  /** The main thread's replies and results. Every call is followed by exactly one result, an error if need be. */
  #work(): Message[] {
    const messages: Message[] = [];
    for (let number = 1; ; number++) {
      const key = keys.reply(keys.main, number);
      const said = this.log.value(MODEL, key)?.message;
      if (!said) return messages;
      const message = this.request.held
        ? { ...said, content: said.content.filter(({ type }) => type !== 'text') }
        : said;
      if (message.content.length > 0) messages.push(message);
      messages.push(
        ...toolCallsOf(message).map((call, index) => this.#resultOf(call, keys.call(key, index))),
      );
    }
  }

  #resultOf(call: ToolCallPart, key: Key): ToolMessage {
    const { start, result } = this.log.get(TOOL, key) ?? {};
    if (result?.error) return toolError(call, `Error: ${messageForModel(result.error)}`);
    if (result?.value) return result.value.message;
    if (!start) return toolError(call, `${call.name} was not run: it was interrupted before it began.`);
    // A call that only reads has no outcome to doubt.
    return toolError(call, start.input.fingerprint ? OUTCOME_UNKNOWN : NOT_RUN);
  }

  /** The exchange in which an answer was made to fit its schema. */
  #correction(): Message[] {
    const asked = this.log.value(NOTE, keys.structure(1));
    const said = this.log.value(MODEL, keys.structure(1))?.message;
    return asked && said && said.content.length > 0 ? [...asked.map(userText), said] : [];
  }
}

/** Ends a turn with what the user was told, which a plan, a retry or a policy may have put in place of the model's last words. */
function withAnswer(messages: Message[], output: EngineOutput | undefined): Message[] {
  const last = messages.at(-1);
  const said = last?.role === 'assistant' ? textOf(last) : undefined;
  if (!output || output.content === said || (output.status === 'failed' && said === undefined))
    return messages;
  return [
    ...(said === undefined ? messages : messages.slice(0, -1)),
    { role: 'assistant', content: [{ type: 'text', text: output.content }] },
  ];
}

/** Each request among `records`, with its ending if it has one. `isCleared` says that the history was cleared after it. */
export function requestsIn(
  records: readonly JournalRecord[],
): { open: OpenRequest; end?: RecordOf<'output'>; isCleared?: boolean }[] {
  const requests: ReturnType<typeof requestsIn> = [];
  for (const record of records) {
    const last = requests.at(-1);
    if (record.type === 'request') requests.push({ open: new OpenRequest(record) });
    else if (record.type === 'checkpoint')
      for (const request of record.cleared ? requests : []) request.isCleared = true;
    else if (record.type === 'session' || record.requestId !== last?.open.request.requestId) continue;
    else if (record.type === 'output') last.end = record;
    else last.open.add(record);
  }
  return requests;
}
