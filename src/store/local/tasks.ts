import { GanglionError } from '../../protocol/errors.js';
import type { Logger } from '../../protocol/logger.js';
import type { Audience, TaskSpec, TaskState } from '../../protocol/tasks.js';
import type { Clock } from '../../util/clock.js';
import type { AttemptResult, Shelf, Slot, StoredTask, TaskLimits, TaskStore } from '../tasks.js';
import { onDisk } from './files.js';
import { TaskBook } from './task-book.js';
import { type TaskEntry, TaskLog } from './task-log.js';

/** Tasks in memory with a log on disk. An operation resolves only once its change is written. */
export class LocalTasks implements TaskStore {
  #book: TaskBook | undefined;
  #closed = false;

  constructor(
    private readonly folder: string,
    private readonly limits: TaskLimits,
    private readonly log: Logger,
    private readonly clock: Clock,
  ) {}

  async submit(spec: TaskSpec, input: string) {
    const book = this.#open();
    const outcome = book.submit(spec, input);
    try {
      await book.log.written();
    } catch (error) {
      if (outcome === 'created') book.forget(spec.id);
      throw error;
    }
    return outcome;
  }

  async lease(type: string, audience: Audience, slots: Slot[]) {
    const leased = await this.#apply((book) => book.lease(type, audience, slots));
    if (leased.grants.some((_, index) => !slots[index]?.idempotent)) await this.#open().log.sync();
    return leased;
  }

  renew(leaseId: string, neuronId: string) {
    return this.#apply((book) => book.renew(leaseId, neuronId));
  }

  finish(leaseId: string, neuronId: string, result: AttemptResult) {
    return this.#apply((book) => book.finish(leaseId, neuronId, result));
  }

  cancel(taskId: string) {
    return this.#apply((book) => book.cancel(taskId));
  }

  retry(taskId: string) {
    return this.#apply((book) => book.retry(taskId));
  }

  reap() {
    return this.#apply((book) => book.reap());
  }

  get(taskId: string): Promise<StoredTask | undefined> {
    return this.#apply(({ log }) => {
      const task = log.tasks.get(taskId);
      return task && { state: stateOf(task), output: task.output && log.readPayload(task.output) };
    });
  }

  async *scan(shelf: Shelf): AsyncIterable<TaskState> {
    const tasks = [...this.#open().shelves[shelf]];
    for (const task of shelf === 'open' ? tasks : tasks.reverse()) yield stateOf(task);
  }

  async close(): Promise<void> {
    if (!this.#closed) onDisk(this.folder, () => this.#book?.log.close());
    this.#closed = true;
  }

  async #apply<T>(change: (book: TaskBook) => T): Promise<T> {
    const book = this.#open();
    const result = change(book);
    await book.log.written();
    return result;
  }

  #open(): TaskBook {
    if (this.#closed) throw new GanglionError('STORE_UNAVAILABLE', 'The store is closed.');
    this.#book ??= onDisk(
      this.folder,
      () => new TaskBook(new TaskLog(this.folder, this.log), this.limits, this.clock),
    );
    return this.#book;
  }
}

function stateOf({ revision, position, due, ttlMs, input, output, ...state }: TaskEntry): TaskState {
  return { ...state, failures: [...state.failures] };
}
