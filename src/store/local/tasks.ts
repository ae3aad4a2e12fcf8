import { GanglionError } from '../../protocol/errors.js';
import type { Logger } from '../../protocol/logger.js';
import type { Audience, TaskSpec, TaskState } from '../../protocol/tasks.js';
import type { Clock } from '../../util/clock.js';
import type {
  AttemptResult,
  OwnerLimits,
  RetryOptions,
  Slot,
  StoredTask,
  TaskGroup,
  TaskLimits,
  TaskOwner,
  TaskStore,
} from '../tasks.js';
import { onDisk } from './files.js';
import { type TaskEntry, TaskLog } from './task-log.js';
import { TaskRules } from './task-rules.js';

/** Tasks in memory with a log on disk. An operation resolves only once its change is written. */
export class LocalTasks implements TaskStore {
  #rules: TaskRules | undefined;
  #closed = false;

  constructor(
    private readonly folder: string,
    private readonly limits: TaskLimits,
    private readonly log: Logger,
    private readonly clock: Clock,
  ) {}

  async submit(spec: TaskSpec, input: string, limits?: OwnerLimits) {
    const rules = this.#open();
    const outcome = rules.submit(spec, input, limits);
    try {
      await rules.log.written();
    } catch (error) {
      if (outcome === 'created') rules.remove(spec.id);
      throw error;
    }
    return outcome;
  }

  async lease(type: string, audience: Audience, slots: Slot[]) {
    const leased = await this.#apply((rules) => rules.lease(type, audience, slots));
    if (leased.grants.some((_, index) => !slots[index]?.idempotent)) await this.#open().log.sync();
    return leased;
  }

  renew(leaseId: string, neuronId: string) {
    return this.#apply((rules) => rules.renew(leaseId, neuronId));
  }

  async start(leaseId: string, neuronId: string) {
    return (await this.renew(leaseId, neuronId)) !== undefined;
  }

  finish(leaseId: string, neuronId: string, result: AttemptResult) {
    return this.#apply((rules) => rules.finish(leaseId, neuronId, result));
  }

  cancel(taskId: string) {
    return this.#apply((rules) => rules.cancel(taskId));
  }

  retry(taskId: string, options?: RetryOptions) {
    return this.#apply((rules) => rules.retry(taskId, options));
  }

  forget(user: TaskOwner) {
    return this.#apply((rules) => rules.forget(user));
  }

  reap(steadyForMs?: number) {
    return this.#apply((rules) => rules.reap(steadyForMs));
  }

  get(taskId: string): Promise<StoredTask | undefined> {
    return this.#apply(({ log }) => {
      const task = log.tasks.get(taskId);
      return task && { state: stateOf(task), output: task.output && log.readPayload(task.output) };
    });
  }

  async *scan(group: TaskGroup, owner?: TaskOwner): AsyncIterable<TaskState> {
    const { groups, owned } = this.#open();
    const tasks = [...(owner ? owned[group].within(owner) : groups[group])];
    for (const task of group === 'open' ? tasks : tasks.reverse()) yield stateOf(task);
  }

  async close(): Promise<void> {
    if (!this.#closed) onDisk(this.folder, () => this.#rules?.log.close());
    this.#closed = true;
  }

  async #apply<T>(change: (rules: TaskRules) => T): Promise<T> {
    const rules = this.#open();
    const result = change(rules);
    await rules.log.written();
    return result;
  }

  #open(): TaskRules {
    if (this.#closed) throw new GanglionError('STORE_UNAVAILABLE', 'The store is closed.');
    this.#rules ??= onDisk(
      this.folder,
      () => new TaskRules(new TaskLog(this.folder, this.log), this.limits, this.clock),
    );
    return this.#rules;
  }
}

function stateOf({ revision, position, due, ttlMs, input, output, gate, ...state }: TaskEntry): TaskState {
  return { ...state, failures: [...state.failures] };
}
