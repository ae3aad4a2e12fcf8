import { decodeId, encodeId } from '../../protocol/ids.js';
import type { Timer, Timers } from '../timers.js';
import type { RedisClient } from './client.js';

const memberOf = ({ sessionId, dueAt }: Timer) => `${dueAt}:${encodeId(sessionId)}`;

/** One sorted set, scored by the time that each timer is due. */
export class RedisTimers implements Timers {
  constructor(
    private readonly client: RedisClient,
    private readonly key: string,
  ) {}

  async add(timer: Timer): Promise<void> {
    await this.client.call((redis) => redis.zadd(this.key, timer.dueAt, memberOf(timer)));
  }

  async remove(timer: Timer): Promise<void> {
    await this.client.call((redis) => redis.zrem(this.key, memberOf(timer)));
  }

  async due(now: number, limit: number): Promise<Timer[]> {
    const members = await this.client.call((redis) =>
      redis.zrangebyscore(this.key, '-inf', now, 'LIMIT', 0, limit),
    );
    return members.map((member) => {
      const [dueAt, token = ''] = member.split(':');
      return { sessionId: decodeId(token), dueAt: Number(dueAt) };
    });
  }
}
