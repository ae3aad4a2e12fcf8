import { decodeId, encodeId } from '../../protocol/ids.js';
import type { Timer, Timers } from '../timers.js';
import type { RedisClient, Script } from './client.js';
import { SCORE_SCRIPT } from './scripts.js';

const memberOf = ({ sessionId, dueAt }: Timer) => `${dueAt}:${encodeId(sessionId)}`;

/** One sorted set, scored by the time that each timer is due. */
export class RedisTimers implements Timers {
  readonly #score: Script;

  constructor(
    private readonly client: RedisClient,
    private readonly key: string,
  ) {
    this.#score = client.script('ganglionScore', SCORE_SCRIPT);
  }

  async add(timer: Timer): Promise<void> {
    await this.#score([this.key], [timer.dueAt, memberOf(timer)], { waitsForRoom: true });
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
