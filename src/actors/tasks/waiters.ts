import type { Progress } from '../../protocol/frames.js';
import type { Logger } from '../../protocol/logger.js';
import { isSettled } from '../../protocol/tasks.js';
import type { TaskStore } from '../../store/tasks.js';
import type { Clock } from '../../util/clock.js';
import { failureOf, unknownTask } from './outcome.js';

/** How many awaited tasks each sweep looks up, in case a notice about them was lost. */
const CHECKS_PER_SECOND = 1_000;

export interface Waiter {
  /** `output` is JSON. */
  resolve(output: string): void;
  reject(error: unknown): void;
  onProgress?(update: Progress): void;
  /** True until the store has the task, so that it is not reported as unknown. */
  submitting?: boolean;
}

/** Those on this node who wait for a task to end. */
export class Waiters {
  readonly #byTask = new Map<string, Set<Waiter>>();
  #rota: Iterator<string> | undefined;
  #checkedAt: number;

  constructor(
    private readonly store: TaskStore,
    private readonly log: Logger,
    private readonly clock: Clock,
    private readonly onBusy: (busy: boolean) => void,
  ) {
    this.#checkedAt = clock.now();
  }

  add(taskId: string, waiter: Waiter): void {
    if (this.#byTask.size === 0) this.onBusy(true);
    this.#byTask.set(taskId, (this.#byTask.get(taskId) ?? new Set()).add(waiter));
  }

  remove(taskId: string, waiter: Waiter): void {
    const waiters = this.#byTask.get(taskId);
    if (waiters?.delete(waiter) && waiters.size === 0) this.#take(taskId);
  }

  /** @returns whether anyone waited here. */
  complete(taskId: string, output: string): boolean {
    const isAwaited = this.#byTask.has(taskId);
    for (const waiter of this.#take(taskId)) waiter.resolve(output);
    return isAwaited;
  }

  progress(taskId: string, update: Progress): void {
    for (const waiter of this.#byTask.get(taskId) ?? []) {
      try {
        waiter.onProgress?.(update);
      } catch (err) {
        this.log.error({ err, taskId }, 'a progress listener threw');
      }
    }
  }

  /** Looks a task up, and tells its waiters if it has ended. */
  async check(taskId: string): Promise<void> {
    const asking = [...(this.#byTask.get(taskId) ?? [])].filter((waiter) => !waiter.submitting);
    if (asking.length === 0) return;
    try {
      const task = await this.store.get(taskId, { watch: true });
      if (task && !isSettled(task.state.status)) return;
      for (const waiter of asking) {
        this.remove(taskId, waiter);
        if (task?.state.status === 'completed') waiter.resolve(task.output ?? 'null');
        else waiter.reject(task ? failureOf(task.state) : unknownTask(taskId));
      }
    } catch (err) {
      this.log.debug({ err, taskId }, 'could not look up a task; it will be tried again');
    }
  }

  /** Checks the next few awaited tasks in turn, at most once a second. */
  checkSome(): void {
    if (this.clock.now() - this.#checkedAt < 900) return;
    this.#checkedAt = this.clock.now();
    this.#rota ??= this.#byTask.keys();
    for (let checks = 0; checks < CHECKS_PER_SECOND && this.#rota; checks++) {
      const next: IteratorResult<string> = this.#rota.next();
      if (next.done) this.#rota = undefined;
      else void this.check(next.value);
    }
  }

  rejectAll(error: Error): void {
    for (const taskId of this.#byTask.keys()) for (const waiter of this.#take(taskId)) waiter.reject(error);
  }

  #take(taskId: string): Iterable<Waiter> {
    const waiters = this.#byTask.get(taskId) ?? [];
    if (this.#byTask.delete(taskId) && this.#byTask.size === 0) this.onBusy(false);
    return waiters;
  }
}
