import type { TaskSpec } from '../../protocol/tasks.js';
import type { TaskOwner } from '../tasks.js';

const NONE: ReadonlySet<never> = new Set();

/** The tasks of one group by their user and by their organisation, each in the order of arrival. */
export class OwnerIndex<Task extends TaskSpec> {
  /** An entry with no `owner` has the tasks of one user id in every organisation. */
  readonly #entries = new Map<string, { owner?: TaskOwner; tasks: Set<Task> }>();

  of(owner: TaskOwner): ReadonlySet<Task> {
    return this.#entries.get(keyOf(owner))?.tasks ?? NONE;
  }

  /** As {@link of}, but a user with no organisation stands for that id in any or none. */
  within({ userId, orgId }: TaskOwner): ReadonlySet<Task> {
    if (userId === undefined || orgId !== undefined) return this.of({ userId, orgId });
    return this.#entries.get(JSON.stringify(userId))?.tasks ?? NONE;
  }

  /** Every owner that has a task, users before organisations. */
  owners(): TaskOwner[] {
    const all = [...this.#entries.values()].flatMap(({ owner }) => owner ?? []);
    const isUser = ({ userId }: TaskOwner) => userId !== undefined;
    return [...all.filter(isUser), ...all.filter((owner) => !isUser(owner))];
  }

  add(task: Task): void {
    for (const [key, owner] of entriesOf(task)) {
      const entry = this.#entries.get(key) ?? { owner, tasks: new Set<Task>() };
      this.#entries.set(key, entry);
      entry.tasks.add(task);
    }
  }

  delete(task: Task): void {
    for (const [key] of entriesOf(task)) {
      const tasks = this.#entries.get(key)?.tasks;
      if (tasks?.delete(task) && tasks.size === 0) this.#entries.delete(key);
    }
  }
}

function entriesOf({ onBehalfOf: userId, orgId }: TaskSpec): [key: string, owner?: TaskOwner][] {
  const entries: [string, TaskOwner?][] = [];
  if (userId !== undefined)
    entries.push([keyOf({ userId, orgId }), { userId, orgId }], [JSON.stringify(userId)]);
  if (orgId !== undefined) entries.push([keyOf({ orgId }), { orgId }]);
  return entries;
}

function keyOf({ userId, orgId }: TaskOwner): string {
  return JSON.stringify([orgId, userId]);
}
