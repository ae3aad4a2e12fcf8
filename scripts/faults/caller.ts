import { once, setMaxListeners } from 'node:events';
import type { Engine, EngineOutput } from 'ganglion';
import { messageOf } from '../../src/protocol/errors.js';
import { delay, untilAborted } from '../../src/util/waiting.js';
import { NODE_TIMEOUT_MS } from './faults.js';
import type { EntryKind } from './ledger.js';
import type { NodeName, World } from './world.js';

export const SESSION = 's';
const PAUSE_MS = NODE_TIMEOUT_MS / 5;
/** These say that the node could not serve the caller, who should ask again. */
const PASSING = ['STORE_UNAVAILABLE', 'BUS_UNAVAILABLE', 'BUS_TIMEOUT', 'SESSION_LOCKED', 'ENGINE_STOPPED'];

export const codeOf = (error: unknown) => String(Reflect.get(Object(error), 'code'));
export const passes = (error: unknown) => PASSING.includes(codeOf(error));
export const outcomeOf = ({ error, content }: EngineOutput) => (error ? `!${error.code}` : content);

/** A client of the two nodes, which does only what the manual tells one to. */
export class Caller {
  /** What it is waiting for, to tell if time runs out. */
  doing = '';

  constructor(
    readonly world: World,
    /** Resolves when a fault has cut a party off, or killed it. */
    readonly troubled: Promise<void>,
    readonly signal: AbortSignal,
  ) {}

  note(kind: EntryKind, id: string, value?: string): void {
    this.world.ledger.note('caller', kind, id, value);
  }

  /** Makes a call on one node. If that node dies or cannot serve it, it makes it again on the other. */
  async ask<T>(first: NodeName, what: string, call: (engine: Engine) => Promise<T>): Promise<T> {
    this.doing = what;
    for (let name = first; ; name = name === 'a' ? 'b' : 'a') {
      const [engine, life] = [this.world.nodes.get(name), this.world.lifeOf(name)];
      this.signal.throwIfAborted();
      if (!engine || life.aborted) continue;
      try {
        const answer = await untilAborted(untilAborted(call(engine), life), this.signal);
        this.note('trace', `${what} on ${name}`, JSON.stringify(answer)?.slice(0, 100));
        return answer;
      } catch (error) {
        this.note('trace', `${what} on ${name}`, `${codeOf(error)}: ${messageOf(error)}`);
        if (!life.aborted && !passes(error)) throw error;
      }
      await delay(PAUSE_MS, this.signal);
    }
  }

  /** Sends a request that nobody waits for, so that only the cluster itself can see it through. */
  async send(node: NodeName, requestId: string, script: string): Promise<void> {
    await this.ask(node, `send ${requestId}`, async ({ sessions }) => {
      const { output } = await sessions.send(`do ${requestId}: ${script}`, { sessionId: SESSION, requestId });
      if (passes(output?.error)) throw output?.error;
    });
    this.note('accepted', requestId);
  }

  /** Reads on each node until `look` finds something. Reading resumes no run. */
  async watch<T>(what: string, look: (engine: Engine) => Promise<T | undefined>): Promise<T> {
    this.doing = what;
    const found = new AbortController();
    const signal = AbortSignal.any([found.signal, this.signal]);
    const { nodes, news } = this.world;
    const watchOn = async ([name, engine]: [NodeName, Engine]) => {
      for (;;) {
        signal.throwIfAborted();
        this.world.lifeOf(name).throwIfAborted();
        const next = once(news, 'change', { signal }).catch(() => {});
        const value = await untilAborted(look(engine), signal).catch(() => undefined);
        if (value !== undefined) return value;
        await Promise.race([next, delay(PAUSE_MS, signal)]);
      }
    };
    setMaxListeners(0, news, signal);
    return Promise.any([...nodes].map(watchOn)).finally(() => found.abort());
  }

  async seeEnd(requestId: string): Promise<void> {
    const output = await this.watch(`the end of ${requestId}`, async ({ sessions }) => {
      const session = await sessions.read(SESSION);
      return session?.turns.find((turn) => turn.requestId === requestId)?.output;
    });
    this.note('seen', requestId, outcomeOf(output));
  }
}
