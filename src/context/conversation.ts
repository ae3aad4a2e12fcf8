import {
  FORMAT_VERSION,
  type Format1Record,
  type JournalRecord,
  type RecordOf,
  type StepRecord,
} from '../protocol/journal.js';
import type { Message } from '../protocol/messages.js';
import type { EngineOutput } from '../protocol/output.js';
import type { RouteRepair } from '../protocol/repairs.js';
import type { ModelOverride } from '../protocol/routes.js';
import type { Journal } from '../store/journals.js';
import { type Clock, systemClock } from '../util/clock.js';
import { EndedRequests } from './ended-requests.js';
import { bytesOf, lighten, MAX_HISTORY_BYTES } from './history-size.js';
import { OpenRequest } from './open-request.js';
import { repairMessages, withLessons } from './repairs.js';
import { keys, OFFER, REPAIR } from './run-steps.js';
import type { StoredTurn } from './stored-turns.js';

/** After this many records, or as many bytes as a history may have, a checkpoint is made even without compression, which bounds the cost of loading. */
const RECORDS_PER_CHECKPOINT = 200;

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
  #sinceCheckpoint = { records: 0, bytes: 0 };
  /** The number of the latest turn. A checkpoint of format 1 does not say it. */
  #turns: number | undefined;

  /** `records` may start at a checkpoint. `readJournal` gives all of them, to look up an old request. */
  constructor(
    readonly journal: Journal,
    records: Iterable<JournalRecord>,
    readJournal?: () => AsyncIterable<StoredTurn>,
    private readonly clock: Clock = systemClock,
  ) {
    this.ended = new EndedRequests(readJournal);
    for (const record of records) this.#apply(record);
  }

  /** The messages of every request before the open one, as last compressed. */
  get history(): readonly Message[] {
    return this.#history;
  }

  get historyBytes(): number {
    return bytesOf(this.#history);
  }

  record(given: JournalRecord): void {
    const record = given.type === 'request' ? { ...given, number: this.#nextTurn } : given;
    const { records, bytes } = this.#sinceCheckpoint;
    // Made before a request, not after its output, so the request most likely to be repeated is always loaded.
    if (record.type === 'request' && (records >= RECORDS_PER_CHECKPOINT || bytes >= MAX_HISTORY_BYTES))
      this.checkpoint([...this.#history]);
    // In an older journal each new record says its format, so that the release which began it refuses it as too new.
    const isOlder = (this.header?.version ?? FORMAT_VERSION) < FORMAT_VERSION;
    this.journal.append(isOlder ? Object.assign({ version: FORMAT_VERSION }, record) : record);
    this.#apply(record);
  }

  /** Replaces the history with a compressed one. The journal keeps every earlier record. */
  checkpoint(history: Message[]): void {
    const { header, ended, modelOverride } = this;
    const open = this.open && { request: this.open.request, effects: [...this.open.log.records] };
    this.record({
      type: 'checkpoint',
      at: this.clock.now(),
      header,
      modelOverride,
      history,
      turns: this.#turns,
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
      at: this.clock.now(),
      header: this.header,
      modelOverride: this.modelOverride,
      history: [],
      ended: this.#endOpen(),
      abandoned,
      cleared: true,
    });
  }

  get #nextTurn(): number | undefined {
    return this.#turns === undefined ? undefined : this.#turns + 1;
  }

  #endOpen(): string {
    this.#closeRequest(undefined);
    return this.ended.save();
  }

  #apply(record: JournalRecord): void {
    this.updatedAt = record.at;
    this.#sinceCheckpoint.records++;
    if (record.type === 'session') {
      this.header = record;
      this.#turns = 0;
    } else if (record.type === 'checkpoint') {
      this.#restore(record);
      this.modelOverride = record.modelOverride;
      this.#turns = record.cleared ? 0 : record.turns;
      this.#sinceCheckpoint = { records: 0, bytes: 0 };
    } else if (record.type === 'request') {
      this.#closeRequest(undefined);
      this.#abandoned = undefined;
      this.#turns = this.#nextTurn;
      this.open = new OpenRequest(record);
      const { modelOverride } = record.settings;
      if (modelOverride === null || modelOverride?.scope === 'session')
        this.modelOverride = modelOverride ?? undefined;
    } else if (record.requestId === this.open?.request.requestId) {
      if (record.type === 'output') this.#closeRequest(record.output);
      else this.#addStep(this.open, record);
    }
  }

  /** An offer and a repair outlast their run, and bear on the rest of it too. */
  #addStep(open: OpenRequest, record: StepRecord | Format1Record): void {
    const repairsAt = () => ('key' in record ? open.log.value(REPAIR, record.key) : undefined);
    const before = repairsAt();
    open.add(record);
    this.offer = open.log.value(OFFER, keys.main) ?? this.offer;
    const repairs = repairsAt();
    if (!repairs || repairs === before) return;
    this.lessons = withLessons(this.lessons, repairs);
    this.#history = repairMessages(this.#history, repairs);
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
    const turn = this.open.prompted(this.#history, output);
    const bytes = this.historyBytes + bytesOf(turn);
    // It goes down to half, so that the start of the prompt seldom changes.
    if (bytes > MAX_HISTORY_BYTES) this.#history = lighten(this.#history, bytes - MAX_HISTORY_BYTES / 2);
    this.#history.push(...turn);
    this.#sinceCheckpoint.bytes += bytesOf(turn.length > 0 ? turn : [this.open.request.message]);
    this.ended.set(this.open.request.requestId, output);
    this.open = undefined;
  }
}
