/** What one user or organisation has used and holds, and the rules for taking more. No I/O. */
import { z } from 'zod';
import type { Quota } from '../../config/settings/quotas.js';

export const DAY_MS = 24 * 3_600_000;
export const KEPT_DAYS = 100;
const MINUTE_S = 60;

/** `dollars` is absent if the model has no known price. */
const chargeSchema = z.object({ dollars: z.number().optional(), input: z.number(), output: z.number() });

export const dayUsageSchema = z.object({
  /** As `2026-12-24`, in UTC. */
  day: z.string(),
  dollars: z.number(),
  inputTokens: z.number(),
  outputTokens: z.number(),
  calls: z.number(),
  /** The calls among them whose model has no known price, and so added nothing to `dollars`. */
  unpricedCalls: z.number(),
});

/** A model call's reservation, or the place of a run or a neuron. */
const holdSchema = z.object({
  id: z.string(),
  /** It lapses with the process that took it. */
  holder: z.string(),
  /** The most that a call can cost. */
  most: chargeSchema.optional(),
  place: z.object({ quota: z.enum(['activeRuns', 'neurons']), name: z.string() }).optional(),
  /** When the call began. Until then it has cost nothing. */
  startedAt: z.number().optional(),
});

export const accountSchema = z.object({
  days: z.array(dayUsageSchema).default(() => []),
  /** The tokens of the calls that ended in the last minute, by the second. */
  recent: z.array(z.tuple([z.number(), z.number()])).default(() => []),
  /** In the order of asking, those that wait included. */
  holds: z.array(holdSchema).default(() => []),
});

/** One owner's model calls on one day. */
export type DayUsage = z.output<typeof dayUsageSchema>;
export type Charge = z.output<typeof chargeSchema>;
export type Hold = z.output<typeof holdSchema>;
export type Place = NonNullable<Hold['place']>;
export type Account = z.output<typeof accountSchema>;

export function dayOf(time: number): string {
  return new Date(time).toISOString().slice(0, 10);
}

export function spentOn({ days }: Account, time: number): number {
  const today = dayOf(time);
  return days.find(({ day }) => day === today)?.dollars ?? 0;
}

/**
 * Puts a hold in line, or updates it where it stands. A place that is asked for again passes to the new hold.
 * @returns whether it fits the quota together with all that are ahead of it, so that none is overtaken for ever.
 */
export function take(account: Account, hold: Hold, quota: Quota, now: number): boolean {
  const { holds } = account;
  const { place } = hold;
  const isAlike = (other: Hold) => other.place?.quota === place?.quota;
  const known = holds.findIndex((other) =>
    place ? isAlike(other) && other.place?.name === place.name : other.id === hold.id,
  );
  const index = known < 0 ? holds.length : known;
  holds[index] = hold;
  const line = holds.slice(0, index + 1).filter(isAlike);
  if (place) return line.length <= (quota[place.quota] ?? Number.POSITIVE_INFINITY);

  let dollars = spentOn(account, now);
  let tokens = recentAt(account, now).reduce((sum, [, count]) => sum + count, 0);
  for (const { most } of line) {
    dollars += most?.dollars ?? 0;
    tokens += (most?.input ?? 0) + (most?.output ?? 0);
  }
  return dollars <= (quota.dollarsPerDay ?? dollars) && tokens <= (quota.tokensPerMinute ?? tokens);
}

/** @returns whether the account had the hold. */
export function release(account: Account, id: string): boolean {
  const index = account.holds.findIndex((hold) => hold.id === id);
  if (index >= 0) account.holds.splice(index, 1);
  return index >= 0;
}

/** Counts a call toward the day on which it began, and toward the minute that follows its end. */
export function charge(account: Account, used: Charge, startedAt: number, now: number): void {
  addToDay(account, used, startedAt, 1);
  const second = Math.ceil(now / 1000);
  account.recent = recentAt(account, now);
  const last = account.recent.at(-1);
  if (last?.[0] === second) last[1] += used.input + used.output;
  else account.recent.push([second, used.input + used.output]);
}

/** Ends the holds of a process that is gone. Nobody knows what its calls came to, so each costs its reservation. */
export function lapse(account: Account, holder: string, now: number): void {
  for (const { id, most, startedAt } of account.holds.filter((hold) => hold.holder === holder)) {
    release(account, id);
    if (most && startedAt !== undefined) charge(account, most, startedAt, now);
  }
}

/** Takes back what {@link lapse} charged for a call whose process was only silent. */
export function refund(account: Account, most: Charge, startedAt: number): void {
  addToDay(account, most, startedAt, -1);
}

function addToDay(account: Account, used: Charge, time: number, sign: 1 | -1): void {
  const day = dayOf(time);
  let usage = account.days.find((known) => known.day === day);
  if (!usage) {
    const oldest = dayOf(time - KEPT_DAYS * DAY_MS);
    usage = { day, dollars: 0, inputTokens: 0, outputTokens: 0, calls: 0, unpricedCalls: 0 };
    account.days = [...account.days.filter((known) => known.day > oldest), usage];
  }
  const plus = (total: number, amount: number) => Math.max(0, total + sign * amount);
  usage.dollars = plus(usage.dollars, used.dollars ?? 0);
  usage.inputTokens = plus(usage.inputTokens, used.input);
  usage.outputTokens = plus(usage.outputTokens, used.output);
  usage.calls = plus(usage.calls, 1);
  usage.unpricedCalls = plus(usage.unpricedCalls, used.dollars === undefined ? 1 : 0);
}

function recentAt({ recent }: Account, now: number): Account['recent'] {
  return recent.filter(([second]) => (second + MINUTE_S) * 1000 > now);
}
