import { z } from 'zod';
import { GanglionError } from '../../protocol/errors.js';
import { decodeId, encodeId } from '../../protocol/ids.js';
import { systemClock } from '../../util/clock.js';
import type { Orphan } from '../journals.js';
import type { Membership, MembershipNews } from '../membership.js';
import type { Argument, RedisClient, Script } from './client.js';
import { LIVENESS_SCRIPT } from './scripts.js';

const BEATS_PER_TIMEOUT = 5;
/** A node counts on this share of its timeout, which leaves the rest for clocks that run at different rates. */
const SAFE_SHARE = 0.7;
/** Stands for a member in the marks of runs that nobody holds. */
const NOBODY = '';

const replySchema = z.tuple([
  z.enum(['done', 'member', 'deposed', 'cut off', 'repeated']),
  z.array(z.string()),
]);

/** Says in the store that a session's run is open, so that it is taken up if its holder is lost. */
export interface OpenMark {
  /** The run has ended, or only waits. */
  clear(): Promise<unknown>;
  /** Its holder is letting go of it unfinished. */
  handOver(): Promise<unknown>;
}

/** The node that a member's name belongs to. */
export const nodeOf = (member: string) => member.replace(/~\d+$/, '');

/** This node's heartbeat, and what Redis knows of every node and its open runs. It runs on real time, as Redis does. */
export class Liveness implements Membership {
  member = NOBODY;
  safeUntil = 0;
  readonly #script: Script;
  readonly #listeners = new Set<(news: MembershipNews) => void>();
  #joins = 0;
  #marks = 0;
  #hasBus = true;
  #isMember = false;
  #hasLeft = false;
  /** The number of the next beat, which moves on only when one has been answered, and when it was first sent. */
  #beat: { number: number; sentAt?: number } = { number: 1 };
  /** Set while the next beat waits for its time. */
  #cancelPause: (() => void) | undefined;

  constructor(
    private readonly client: RedisClient,
    private readonly prefix: string,
    private readonly nodeId: string,
    private readonly timeoutMs: number,
  ) {
    this.#script = client.script('ganglionLiveness', LIVENESS_SCRIPT);
  }

  watch(listener: (news: MembershipNews) => void): void {
    this.#listeners.add(listener);
  }

  setBus(isConnected: boolean): void {
    if (isConnected === this.#hasBus) return;
    this.#hasBus = isConnected;
    if (this.#cancelPause) this.#beatAfter(0);
  }

  async rejoin(): Promise<void> {
    const member = `${this.nodeId}~${++this.#joins}`;
    const sentAt = systemClock.monotonic();
    await this.#run('join', member, this.timeoutMs);
    const answer = await this.#run('beat', member, this.timeoutMs, 1, 1);
    if (answer === 'deposed')
      throw new GanglionError('STORE_UNAVAILABLE', 'Redis took too long to let this node join.');
    if (this.#hasLeft) return;
    this.member = member;
    this.#isMember = true;
    this.#beat = { number: 2 };
    this.#renewed(sentAt);
    this.#beatAfter(this.#hasBus ? this.timeoutMs / BEATS_PER_TIMEOUT : 0);
  }

  resign(): void {
    if (!this.#isMember) return;
    this.#stopBeating();
    this.#tell({ type: 'deposed' });
  }

  /** Ends the membership once `lastWork` is done, so that other nodes need not wait out its timeout. */
  async leave(lastWork: () => Promise<unknown>): Promise<void> {
    const wasMember = this.#isMember;
    this.#hasLeft = true;
    this.#stopBeating();
    await lastWork();
    if (wasMember) await this.#run('leave', this.member, this.timeoutMs);
  }

  async isMember(member: string): Promise<boolean> {
    return (await this.#run('ask', member, this.timeoutMs)) === 'member';
  }

  /** @returns nothing if `member` has been deposed. */
  async mark(member: string, sessionId: string): Promise<OpenMark | undefined> {
    const mark = [encodeId(sessionId), ++this.#marks];
    if ((await this.#run('mark', member, ...mark)) === 'done')
      return {
        clear: () => this.#run('unmark', member, ...mark),
        handOver: () => this.#run('hand-over', member, ...mark),
      };
    if (member === this.member) this.resign();
    return undefined;
  }

  /** Up to `limit` open runs that nobody holds, or whose holder has been deposed. */
  async orphans(limit: number): Promise<Orphan[]> {
    const [, deposed] = await Promise.all([
      this.#run('sweep', NOBODY, this.timeoutMs),
      this.client.call((redis) => redis.smembers(this.#keyOf('deposed'))),
    ]);
    const found: Orphan[] = [];
    for (const member of [NOBODY, ...deposed]) {
      if (found.length >= limit) break;
      const [, flat] = await this.client.call((redis) =>
        redis.hscan(this.#openRunsOf(member), 0, 'COUNT', limit),
      );
      if (flat.length === 0 && member !== NOBODY) await this.#run('forget', member);
      for (let at = 0; at < flat.length; at += 2) {
        const [token = '', mark = ''] = flat.slice(at, at + 2);
        found.push({
          sessionId: decodeId(token),
          forget: async () => void (await this.#run('unmark', member, token, mark)),
        });
      }
    }
    return found.slice(0, limit);
  }

  /** Lists sessions that may have an open run as held by nobody. */
  async markUnheld(tokens: string[]): Promise<void> {
    await Promise.all(tokens.map((token) => this.#run('hand-over', 'earlier', token, 0)));
  }

  #beatAfter(ms: number): void {
    this.#cancelPause?.();
    this.#cancelPause = systemClock.after(ms, () => void this.#sendBeat());
  }

  /** A failure sends the same beat again, so a renewal counts from when its first copy was sent. */
  async #sendBeat(): Promise<void> {
    const beat = this.#beat;
    const hasBus = this.#hasBus;
    this.#cancelPause = undefined;
    beat.sentAt ??= systemClock.monotonic();
    const answer = await this.#run('beat', this.member, this.timeoutMs, beat.number, Number(hasBus)).catch(
      () => undefined,
    );
    if (!this.#isMember || beat !== this.#beat) return;
    if (answer === 'deposed') return this.resign();
    if (answer) this.#beat = { number: beat.number + 1 };
    if (answer === 'done') this.#renewed(beat.sentAt);
    const period = this.timeoutMs / BEATS_PER_TIMEOUT;
    const isUrgent = answer === 'repeated' || hasBus !== this.#hasBus;
    const left = answer === 'done' ? period - (systemClock.monotonic() - beat.sentAt) : period / 4;
    this.#beatAfter(isUrgent ? 0 : Math.max(0, left));
  }

  #renewed(sentAt: number): void {
    this.safeUntil = sentAt + this.timeoutMs * SAFE_SHARE;
    this.#tell({ type: 'renewed' });
  }

  #stopBeating(): void {
    this.#isMember = false;
    this.safeUntil = 0;
    this.#cancelPause?.();
    this.#cancelPause = undefined;
  }

  #tell(news: MembershipNews): void {
    for (const listener of this.#listeners) listener(news);
  }

  async #run(
    operation: string,
    member: string,
    ...args: Argument[]
  ): Promise<z.output<typeof replySchema>[0]> {
    const keys = [
      ...['members', 'deposed', 'heard'].map((name) => this.#keyOf(name)),
      this.#openRunsOf(member),
      this.#openRunsOf(NOBODY),
    ];
    const [answer, members] = replySchema.parse(await this.#script(keys, [operation, member, ...args]));
    if (this.member !== NOBODY && members.includes(this.member)) this.resign();
    if (members.length > 0) this.#tell({ type: 'others-deposed', members });
    return answer;
  }

  #openRunsOf(member: string): string {
    return this.#keyOf(`open:${member}`);
  }

  #keyOf(name: string): string {
    return `{${this.prefix}:nodes}:${name}`;
  }
}
