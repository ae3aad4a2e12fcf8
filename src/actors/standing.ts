import { type Actor, createActor, fromPromise } from 'xstate';
import { z } from 'zod';
import type { Bus } from '../bus/bus.js';
import type { Peers } from '../bus/peers.js';
import type { Config } from '../config/config.js';
import { standingMachine } from '../machines/standing.js';
import type { Logger } from '../protocol/logger.js';
import type { Membership } from '../store/membership.js';
import { ChartOwners } from '../util/chart-owners.js';
import { actorClock, type Clock, systemClock } from '../util/clock.js';
import { deferred, untilAborted } from '../util/waiting.js';

/** The share of `store.nodeTimeoutMs` for which a doubt is borne before the neurons go. */
const PATIENCE_SHARE = 0.2;
/** The share of it between two round trips to the bus, and also the time that one may take. */
const PROBE_SHARE = 0.1;

/** What the rest of a node does as its standing changes. */
export interface StandingDuties {
  /** Called whenever it becomes healthy, or is renewed. */
  resume(): void;
  letNeuronsGo(): void;
  dropSessions(): Promise<void>;
}

const owners = new ChartOwners<Standing>();

/** The standing statechart, given its effects. A node on the local store has no membership, and is always healthy. */
export class Standing {
  static readonly #machine = standingMachine.provide({
    actions: {
      resume: (args) => owners.of(args).#resume(),
      letNeuronsGo: (args) => owners.of(args).#duties?.letNeuronsGo(),
    },
    actors: {
      dropSessions: fromPromise(async (args) => owners.of(args).#duties?.dropSessions()),
      rejoin: fromPromise((args) => owners.of(args).#rejoin()),
    },
  });

  #actor: Actor<typeof standingMachine> | undefined;
  #duties: StandingDuties | undefined;
  #healthy = deferred();
  #isStopped = false;

  /** The clock is the real one whatever the engine's is, since it must keep pace with the store's. */
  constructor(
    private readonly membership: Membership | undefined,
    private readonly clock: Clock = systemClock,
  ) {}

  start(
    {
      nodeId,
      config,
      log,
      bus,
      peers,
    }: { nodeId: string; config: Config; log: Logger; bus: Bus; peers: Peers },
    duties: StandingDuties,
  ): void {
    const { membership } = this;
    if (!membership) return;
    this.#duties = duties;
    const actor = createActor(Standing.#machine, {
      id: `standing:${nodeId}`,
      input: { safeForMs: this.#safeForMs(), patienceMs: config.store.nodeTimeoutMs * PATIENCE_SHARE },
      inspect: config.inspect,
      clock: actorClock(this.clock),
    });
    this.#actor = owners.tie(this, actor);
    let was = 'healthy';
    actor.subscribe(({ value }) => {
      const state = typeof value === 'string' ? value : 'rejoining';
      if (state !== was)
        log[state === 'healthy' ? 'info' : 'warn']({ state }, "this node's standing has changed");
      was = state;
    });
    // A node that cannot reach the store hears from the others that it has been deposed.
    const tellPeers = peers.topic('deposed', z.string(), (member) => {
      if (member === membership.member) membership.resign();
    });
    membership.watch((news) => {
      if (this.#isStopped) return;
      if (news.type === 'others-deposed') for (const member of news.members) tellPeers(member);
      else
        actor.send(
          news.type === 'deposed' ? { type: 'DEPOSED' } : { type: 'RENEWED', safeForMs: this.#safeForMs() },
        );
    });
    bus.watch((isConnected) => {
      if (this.#isStopped) return;
      if (!isConnected) actor.send({ type: 'DOUBT' });
      membership.setBus(isConnected);
    });
    this.#probe(bus, membership, config.store.nodeTimeoutMs * PROBE_SHARE);
    actor.start();
    if (membership.safeUntil === 0) actor.send({ type: 'DEPOSED' });
  }

  stop(): void {
    this.#isStopped = true;
    this.#actor?.stop();
  }

  /** Whether no other node can have taken its sessions. It reads the clock, so it is right even just after a pause. */
  get isHealthy(): boolean {
    if (!this.#actor) return true;
    return this.#actor.getSnapshot().matches('healthy') && this.#safeForMs() > 0;
  }

  /** Resolves once it is healthy, or rejects with the signal's reason. */
  async untilHealthy(signal: AbortSignal): Promise<void> {
    while (!this.isHealthy) await untilAborted(this.#healthy.promise, signal);
  }

  /** The bus's client takes half a minute to notice a silent link, and nobody could reach this node's sessions meanwhile. */
  #probe(bus: Bus, membership: Membership, ms: number): void {
    this.clock.after(ms, async () => {
      if (this.#isStopped) return;
      const cancel = this.clock.after(ms, () => membership.setBus(false));
      const isAnswered = await bus.flush().then(
        () => true,
        () => false,
      );
      cancel();
      membership.setBus(isAnswered);
      this.#probe(bus, membership, ms);
    });
  }

  #safeForMs(): number {
    return (this.membership?.safeUntil ?? 0) - this.clock.monotonic();
  }

  #resume(): void {
    // An action runs before the new state can be read.
    queueMicrotask(() => {
      this.#healthy.resolve();
      this.#healthy = deferred();
      if (this.isHealthy && !this.#isStopped) this.#duties?.resume();
    });
  }

  async #rejoin(): Promise<{ safeForMs: number }> {
    await this.membership?.rejoin();
    return { safeForMs: this.#safeForMs() };
  }
}
