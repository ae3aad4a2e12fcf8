import { type EffectRecord, type JournalRecord, MAIN_THREAD, type RecordOf } from '../protocol/journal.js';
import {
  type Message,
  textOf,
  toolCallsOf,
  toolError,
  type UserMessage,
  userText,
} from '../protocol/messages.js';
import type { EngineOutput } from '../protocol/output.js';
import type { Repair, RouteRepair } from '../protocol/repairs.js';
import type { ModelOverride } from '../protocol/settings/providers.js';
import type { Journal } from '../store/journals.js';
import { EndedRequests } from './ended-requests.js';
import { GUIDANCE, RECALL, withNotes, withoutRepeats } from './notes.js';
import { NOT_RUN } from './pairing.js';
import { repairMessages, withLessons } from './repairs.js';

export const OUTCOME_UNKNOWN =
  'This call was interrupted after it had started, so its outcome is unknown. It was not run again. Check before repeating it.';

/** After this many records a checkpoint is made even without compression, which bounds the cost of loading. */
const RECORDS_PER_CHECKPOINT = 200;

/** A request that was accepted and has no output yet, with all that it has done. */
export class OpenRequest {
  /** It waits for a person and for nothing else, so no process need take it up until it is answered. */
  isParked = false;
  readonly effects: EffectRecord[] = [];
  readonly repairs: Repair[] = [];
  readonly #byKey = new Map<string, EffectRecord>();
  #noted: { request: UserMessage; message: UserMessage } | undefined;
  readonly #starts = new Map<string, RecordOf<'tool-start'>[]>();

  constructor(readonly request: RecordOf<'request'>) {}

  add(record: EffectRecord): void {
    this.effects.push(record);
    this.#byKey.set(`${record.type} ${record.key}`, record);
    if (record.type === 'note') this.#noted = undefined;
    if (record.type === 'repair') this.repairs.push(...record.repairs);
    if (record.type === 'tool-start' && record.fingerprint) {
      this.#starts.set(record.fingerprint, [...this.startsOf(record.fingerprint), record]);
    }
  }

  /** The questions that have no answer yet. */
  questions(): RecordOf<'question'>[] {
    return this.effects
      .filter((record) => record.type === 'question')
      .filter(({ key }) => !this.find('approval', key));
  }

  /** Each start of a side effect with this tool and these arguments. */
  startsOf(fingerprint: string): readonly RecordOf<'tool-start'>[] {
    return this.#starts.get(fingerprint) ?? [];
  }

  find<Type extends EffectRecord['type']>(type: Type, key: string): RecordOf<Type> | undefined {
    const record = this.#byKey.get(`${type} ${key}`);
    const isWanted = (found?: EffectRecord): found is RecordOf<Type> & EffectRecord => found?.type === type;
    return isWanted(record) ? record : undefined;
  }

  /** The request with its notes in front. It stays one object, so that it is counted once. */
  withNotes(request: UserMessage): UserMessage {
    const notes = [GUIDANCE, RECALL].flatMap((key) => this.find('note', key)?.texts ?? []);
    if (this.#noted?.request !== request) this.#noted = { request, message: withNotes(request, notes) };
    return this.#noted.message;
  }

  /** The turn as its user may read it. */
  messages(output?: EngineOutput): Message[] {
    return withAnswer([this.request.message, ...this.#work()], output);
  }

  /** The turn as the model was given it, which is how later prompts carry it after `history`. */
  prompted(history: readonly Message[], output?: EngineOutput): Message[] {
    if (this.repairs.some(({ kind }) => kind === 'input')) return [];
    const request = withoutRepeats(this.withNotes(this.request.message), history);
    const corrections = this.effects.flatMap((record) => {
      const asked = record.type === 'reply' && this.find('note', record.key);
      return asked && record.reply.message.content.length > 0
        ? [...asked.texts.map(userText), record.reply.message]
        : [];
    });
    return withAnswer(repairMessages([request, ...this.#work(), ...corrections], this.repairs), output);
  }

  /** The main thread's replies and results. Every call is followed by exactly one result, an error if need be. */
  #work(): Message[] {
    const messages: Message[] = [];
    for (const record of this.effects) {
      if (record.type !== 'reply' || !record.key.startsWith(`${MAIN_THREAD}/`)) continue;
      const said = record.reply.message;
      const message = this.request.held
        ? { ...said, content: said.content.filter(({ type }) => type !== 'text') }
        : said;
      if (message.content.length > 0) messages.push(message);
      for (const [index, call] of toolCallsOf(message).entries()) {
        const key = `${record.key}/${index}`;
        const missing = this.find('tool-start', key) ? OUTCOME_UNKNOWN : NOT_RUN;
        messages.push(this.find('tool-result', key)?.message ?? toolError(call, missing));
      }
    }
    return messages;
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

/** A session in memory: the fold of its journal. Recording a fact and replaying it are the same code. */
export class Conversation {
  header: RecordOf<'session'> | undefined;
  modelOverride: ModelOverride | undefined;
  /** The tools that its model has been offered, in order. */
  offer: string[] = [];
  /** What refusals have taught it about models. */
  lessons: RouteRepair[] = [];
  #history: Message[] = [];
  open: OpenRequest | undefined;
  /** When its last record was made. */
  updatedAt = 0;
  readonly ended: EndedRequests;
  #abandoned: string | undefined;
  #sinceCheckpoint = 0;

  /** `records` may start at a checkpoint. `readJournal` gives all of them, to look up an old request. */
  constructor(
    readonly journal: Journal,
    records: Iterable<JournalRecord>,
    readJournal?: () => Promise<JournalRecord[]>,
  ) {
    this.ended = new EndedRequests(readJournal);
    for (const record of records) this.#apply(record);
  }

  /** The messages of every request before the open one, as last compressed. */
  get history(): readonly Message[] {
    return this.#history;
  }

  record(record: JournalRecord): void {
    // Made before a request, not after its output, so the request most likely to be repeated is always loaded.
    if (record.type === 'request' && this.#sinceCheckpoint >= RECORDS_PER_CHECKPOINT)
      this.checkpoint([...this.#history]);
    this.journal.append(record);
    this.#apply(record);
  }

  /** Replaces the history with a compressed one. The journal keeps every earlier record. */
  checkpoint(history: Message[]): void {
    const { header, ended, modelOverride } = this;
    const open = this.open && { request: this.open.request, effects: [...this.open.effects] };
    this.record({
      type: 'checkpoint',
      at: Date.now(),
      header,
      modelOverride,
      history,
      offer: this.offer,
      repairs: this.lessons,
      ended: ended.save(),
      abandoned: this.#abandoned,
      open,
    });
  }

  /** Forgets the history, and gives up any request that was left open. */
  clear(): void {
    const abandoned = this.open?.request.requestId ?? this.#abandoned;
    this.record({
      type: 'checkpoint',
      at: Date.now(),
      header: this.header,
      modelOverride: this.modelOverride,
      history: [],
      ended: this.#endOpen(),
      abandoned,
      cleared: true,
    });
  }

  #endOpen(): string {
    this.#closeRequest(undefined);
    return this.ended.save();
  }

  #apply(record: JournalRecord): void {
    this.updatedAt = record.at;
    this.#sinceCheckpoint = record.type === 'checkpoint' ? 0 : this.#sinceCheckpoint + 1;
    if (record.type === 'session') {
      this.header = record;
    } else if (record.type === 'checkpoint') {
      this.#restore(record);
      this.modelOverride = record.modelOverride;
    } else if (record.type === 'request') {
      this.#closeRequest(undefined);
      this.#abandoned = undefined;
      this.open = new OpenRequest(record);
      const { modelOverride } = record.settings;
      if (modelOverride === null || modelOverride?.scope === 'session')
        this.modelOverride = modelOverride ?? undefined;
    } else if (record.requestId === this.open?.request.requestId) {
      if (record.type === 'output') this.#closeRequest(record.output);
      else this.#addEffect(this.open, record);
    }
  }

  #addEffect(open: OpenRequest, record: EffectRecord): void {
    open.add(record);
    if (record.type === 'offer' && record.key === MAIN_THREAD) this.offer = record.names;
    if (record.type !== 'repair') return;
    this.lessons = withLessons(this.lessons, record.repairs);
    this.#history = repairMessages(this.#history, record.repairs);
  }

  #restore({
    header,
    history,
    offer = [],
    repairs = [],
    ended,
    abandoned,
    open,
    cleared,
  }: RecordOf<'checkpoint'>): void {
    if (cleared) this.#closeRequest(undefined);
    this.header = header ?? this.header;
    this.#history = [...history];
    this.offer = offer;
    this.lessons = repairs;
    this.ended.restore(ended);
    this.#abandoned = abandoned;
    if (abandoned !== undefined) this.ended.set(abandoned, undefined);
    if (this.open || !open) return;
    this.open = new OpenRequest(open.request);
    for (const effect of open.effects) this.open.add(effect);
  }

  #closeRequest(output: EngineOutput | undefined): void {
    if (!this.open) return;
    this.#history.push(...this.open.prompted(this.#history, output));
    this.ended.set(this.open.request.requestId, output);
    this.open = undefined;
  }
}
