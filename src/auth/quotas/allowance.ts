/** What one principal may still do under its user's and its organisation's quotas. */
import type { Quota } from '../../config/settings/quotas.js';
import { GanglionError } from '../../protocol/errors.js';
import { randomId } from '../../protocol/ids.js';
import { KEEP_ALIVE, systemClock } from '../../util/clock.js';
import { untilAborted } from '../../util/waiting.js';
import {
  type Account,
  type Charge,
  charge,
  DAY_MS,
  type Hold,
  type Place,
  refund,
  release,
  spentOn,
  take,
} from './account.js';
import type { Accounts } from './accounts.js';

/** OpenAI's Responses API takes no lower limit. */
const MIN_OUTPUT_TOKENS = 16;
const MAX_WAITING_CALLS = 1_000;
const POLL_MS = 50;

/** A user or an organisation that a principal's use counts toward. */
export interface Payer {
  kind: 'user' | 'org';
  /** Of its account. */
  key: string;
  quota: Quota;
}

/** The most that a model call can come to. */
export interface Bound {
  model: string;
  input: number;
  output: number;
  /** In dollars, for the whole input and for each token of output. Absent if the model's price is not known. */
  price?: { ofInput: number; perOutputToken: number };
}

export interface Reservation {
  /** Its `output` may be below what was asked for, and the call must keep to it. */
  most: Charge;
  /** Frees the reservation, and counts what the call used, if anything. It never rejects. */
  settle(used: Charge | undefined): Promise<void>;
}

export class Allowance {
  constructor(
    private readonly accounts: Accounts,
    /** The user comes first, so that one who waits for their own quota holds none of their organisation's. */
    readonly payers: Payer[],
  ) {}

  /** Whether model calls need a reservation. */
  get limitsCalls(): boolean {
    return this.payers.some(limitsCalls);
  }

  get limitsDollars(): boolean {
    return this.payers.some(({ quota }) => quota.dollarsPerDay !== undefined);
  }

  /** Counts a call that needed no reservation. It never rejects. */
  async count(used: Charge, startedAt: number): Promise<void> {
    await this.#forEach(this.payers, (account, now) => charge(account, used, startedAt, now));
  }

  /** How much of a whole quota a call's input takes, of the one that it takes most of. */
  shareTakenBy({ input, price }: Bound): number {
    const share = (part = 0, whole = Number.POSITIVE_INFINITY) => (part > 0 ? part / whole : 0);
    return Math.max(
      ...this.payers.flatMap(({ quota }) => [
        share(input, quota.tokensPerMinute),
        share(price?.ofInput, quota.dollarsPerDay),
      ]),
    );
  }

  /** Reserves nothing, and waits for nothing. @throws `QUOTA_EXCEEDED` where {@link reserve} would refuse the call at once. */
  async check(bound: Bound): Promise<void> {
    for (const payer of this.payers.filter(limitsCalls))
      await this.#inTurn(payer, undefined, (account, now) => fitted(bound, payer, account, now));
  }

  /**
   * Sets aside the most that a call can cost, once it is that call's turn.
   * @throws `QUOTA_EXCEEDED` if the call would not fit even with no other under way.
   */
  async reserve(bound: Bound, signal: AbortSignal): Promise<Reservation> {
    const { accounts } = this;
    const limited = this.payers.filter(limitsCalls);
    const id = randomId().slice(-12);
    const free = () => this.#forEach(limited, (account) => release(account, id));
    let most = chargeOf(bound, bound.output);
    let startedAt = 0;
    try {
      // The call has begun for all once the last has room for it, so the others are then told.
      for (const [index, payer] of [...limited, ...limited.slice(0, -1)].entries()) {
        const { output } = most;
        ({ most, startedAt } = await this.#inTurn(payer, signal, (account, now) => {
          const most = fitted({ ...bound, output }, payer, account, now);
          if (most instanceof GanglionError) return most;
          const hold: Hold = { id, holder: accounts.holder, most };
          if (!take(account, hold, payer.quota, now)) return crowdIn(account, id, payer);
          if (index >= limited.length - 1) hold.startedAt = startedAt || now;
          return { most, startedAt: hold.startedAt ?? 0 };
        }));
      }
    } catch (error) {
      void free();
      throw error;
    }
    const settle = (used: Charge | undefined) =>
      this.#forEach(this.payers, (account, now, payer) => {
        if (limitsCalls(payer) && !release(account, id)) refund(account, most, startedAt);
        if (used) charge(account, used, startedAt, now);
      });
    return { most, settle };
  }

  /**
   * Takes the place of a run or a neuron, from any process that had it. With `waitUntil` it waits for one.
   * @returns what gives the place up, which never rejects. @throws `QUOTA_EXCEEDED` if there is none.
   */
  async takePlace(place: Place, waitUntil?: AbortSignal): Promise<() => Promise<void>> {
    const limited = this.payers.filter(({ quota }) => quota[place.quota] !== undefined);
    const id = randomId().slice(-12);
    const leave = () => this.#forEach(limited, (account) => release(account, id));
    try {
      for (const payer of limited) {
        const most = payer.quota[place.quota];
        await this.#inTurn(payer, waitUntil, (account, now) => {
          if (take(account, { id, holder: this.accounts.holder, place }, payer.quota, now)) return true;
          if (waitUntil && most !== 0) return undefined;
          release(account, id);
          const what = place.quota === 'neurons' ? 'neurons connected' : 'runs under way';
          return exceeded(payer, place.quota, `has ${most} ${what} already. Wait for one to end`, 1_000);
        });
      }
    } catch (error) {
      void leave();
      throw error;
    }
    return leave;
  }

  /** Asks until `ask` gives a result or an error. Room may be made on any node, or by the time. */
  async #inTurn<T>(
    { key }: Payer,
    signal: AbortSignal | undefined,
    ask: (account: Account, now: number) => T | GanglionError | undefined,
  ): Promise<T> {
    const unlessAborted = <Value>(work: Promise<Value>) => (signal ? untilAborted(work, signal) : work);
    for (;;) {
      const answer = await unlessAborted(this.accounts.change(key, ask));
      if (answer instanceof GanglionError) throw answer;
      if (answer !== undefined) return answer;
      await unlessAborted(nextPoll());
    }
  }

  /** A change that fails is made later, so nobody need hear of it. */
  async #forEach(payers: Payer[], apply: (account: Account, now: number, payer: Payer) => void) {
    await Promise.allSettled(
      payers.map((payer) => this.accounts.change(payer.key, (account, now) => apply(account, now, payer))),
    );
  }
}

function limitsCalls({ quota }: Payer): boolean {
  return quota.dollarsPerDay !== undefined || quota.tokensPerMinute !== undefined;
}

function chargeOf({ input, price }: Bound, output: number): Charge {
  return { dollars: price && price.ofInput + price.perOutputToken * output, input, output };
}

/** A call with its output lowered to what is unspent, and to what one minute allows. Other reservations play no part. */
function fitted(bound: Bound, payer: Payer, account: Account, now: number): Charge | GanglionError {
  const { model, input, price } = bound;
  const { dollarsPerDay, tokensPerMinute = Number.POSITIVE_INFINITY } = payer.quota;
  const least = Math.min(bound.output, MIN_OUTPUT_TOKENS);
  let output = Math.min(bound.output, tokensPerMinute - input);
  if (output < least) {
    const problem = `may use ${tokensPerMinute} tokens a minute, and this call may need ${input + least}. Send less`;
    return exceeded(payer, 'tokensPerMinute', problem);
  }
  if (dollarsPerDay === undefined) return chargeOf(bound, output);
  if (!price) {
    const problem = `has a quota in dollars, and the price of ${model} is not known. Add it to models.prices`;
    return exceeded(payer, 'dollarsPerDay', problem);
  }
  const spent = spentOn(account, now);
  const fits = (tokens: number) => spent + (chargeOf(bound, tokens).dollars ?? 0) <= dollarsPerDay;
  if (!fits(output)) output = Math.floor((dollarsPerDay - spent - price.ofInput) / price.perOutputToken);
  // Rounding may have left it one token over.
  if (!fits(output)) output--;
  if (output >= least) return chargeOf(bound, output);
  const problem = `has too little left of ${dollarsPerDay} dollars a day for this call. Wait until midnight UTC`;
  return exceeded(payer, 'dollarsPerDay', problem, DAY_MS - (now % DAY_MS));
}

/** @returns an error for a call that has too many waiting ahead of it. */
function crowdIn({ holds }: Account, id: string, payer: Payer): GanglionError | undefined {
  const position = holds.filter((hold) => hold.most && !hold.startedAt).findIndex((hold) => hold.id === id);
  if (position < MAX_WAITING_CALLS) return undefined;
  const quota = payer.quota.tokensPerMinute === undefined ? 'dollarsPerDay' : 'tokensPerMinute';
  return exceeded(payer, quota, `has ${MAX_WAITING_CALLS} model calls waiting already. Try later`, 60_000);
}

/** `problem` says what the payer has or may do, and what to do about it. */
export function exceeded(
  { kind }: Pick<Payer, 'kind'>,
  quota: keyof Quota,
  problem: string,
  retryAfterMs?: number,
): GanglionError {
  const who = kind === 'user' ? 'This user' : 'This organisation';
  return new GanglionError('QUOTA_EXCEEDED', `${who} ${problem}, or change quotas.${kind}.${quota}.`, {
    retryable: quota !== 'dollarsPerDay' && quota !== 'tokensPerMinute',
    details: { quota, of: kind, ...(retryAfterMs !== undefined && { retryAfterMs }) },
  });
}

let poll: Promise<void> | undefined;

/** All that wait ask again together, so each account is read once. */
function nextPoll(): Promise<void> {
  poll ??= new Promise((resolve) => {
    const end = () => {
      poll = undefined;
      resolve();
    };
    systemClock.after(POLL_MS, end, KEEP_ALIVE);
  });
  return poll;
}
