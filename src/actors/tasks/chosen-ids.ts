/** Keeps the ids that confined tokens choose apart: where one is not free, the task gets an id that is its owner's alone. */
import { createHash } from 'node:crypto';
import type { TaskSpec } from '../../protocol/tasks.js';
import type { TaskStore } from '../../store/tasks.js';

const PRIVATE_PREFIX = 'own-';
const PRIVATE_ID = new RegExp(`^${PRIVATE_PREFIX}[0-9a-f]{40}$`);

type Owner = Pick<TaskSpec, 'onBehalfOf' | 'orgId'>;

export function isSameOwner(a: Owner, b: Owner): boolean {
  return a.onBehalfOf === b.onBehalfOf && a.orgId === b.orgId;
}

export function privateIdOf(chosenId: string, { onBehalfOf, orgId }: Owner): string {
  const hash = createHash('sha256').update(JSON.stringify([orgId, onBehalfOf, chosenId]));
  return PRIVATE_PREFIX + hash.digest('hex').slice(0, 40);
}

/** The id under which the owner has a task of that name, or else the one under which it would get it. */
export async function storedIdOf(
  store: TaskStore,
  chosenId: string,
  owner: Owner,
  isAlwaysPrivate: boolean,
): Promise<string> {
  const privateId = privateIdOf(chosenId, owner);
  const [kept, plain] = await Promise.all([store.get(privateId), store.get(chosenId)]);
  if (kept) return privateId;
  if (plain) return isSameOwner(plain.state, owner) ? chosenId : privateId;
  // Nobody may take the private id of another.
  return isAlwaysPrivate || PRIVATE_ID.test(chosenId) ? privateId : chosenId;
}
