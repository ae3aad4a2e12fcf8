/** How many tasks an owner may have waiting or running, and what it is told when it has them. */
import { exceeded } from '../../auth/quotas/allowance.js';
import { GanglionError } from '../../protocol/errors.js';
import type { Principal } from '../../protocol/request.js';
import { type OwnerLimits, type QueueRefusal, shareOf } from '../../store/tasks.js';
import type { Host } from '../host.js';

export interface Room {
  limits: OwnerLimits;
  /** Those of the limits that are quotas. The others are shares of `gateway.maxQueuedTasks`. */
  quotas: OwnerLimits;
}

/** With `keepsToShare`, a user or an organisation that has no quota is held to its share of the queue. */
export async function roomOf(host: Host, principal: Principal, keepsToShare: boolean): Promise<Room> {
  const room: Room = { limits: {}, quotas: {} };
  const { userId, orgId } = principal;
  for (const { kind, quota } of (await host.quotas.allowanceOf(principal))?.payers ?? []) {
    const share = shareOf(
      host.config.gateway.maxQueuedTasks,
      kind === 'user' ? { userId, orgId } : { orgId },
    );
    room.quotas[kind] = quota.queuedTasks;
    room.limits[kind] = quota.queuedTasks ?? (keepsToShare ? share : undefined);
  }
  return room;
}

export function noRoom({ config }: Host, refusal: QueueRefusal, room?: Room): GanglionError {
  if (refusal === 'full') {
    return new GanglionError(
      'OVERLOADED',
      `${config.gateway.maxQueuedTasks} tasks are queued already. Wait, add neurons, or raise gateway.maxQueuedTasks.`,
    );
  }
  const kind = refusal === 'user-full' ? 'user' : 'org';
  const problem = `may have ${room?.limits[kind]} tasks waiting or running`;
  if (room?.quotas[kind] !== undefined)
    return exceeded({ kind }, 'queuedTasks', `${problem}. Wait for one to end`, 1_000);
  return new GanglionError(
    'OVERLOADED',
    `This ${kind === 'user' ? 'user' : 'organisation'} ${problem}, as its share of the queue. Wait for one to end, or set quotas.${kind}.queuedTasks.`,
  );
}
