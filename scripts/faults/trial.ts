import { setMaxListeners } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { messageOf } from '../../src/protocol/errors.js';
import { deferred } from '../../src/util/waiting.js';
import { Caller, codeOf } from './caller.js';
import { FAULTS, NODE_TIMEOUT_MS } from './faults.js';
import type { Entry } from './ledger.js';
import type { Message } from './link.js';
import { SCENARIOS } from './scenarios.js';
import { judge, type Violation } from './verdict.js';
import { type Rig, World } from './world.js';

/** Above the longest wait that no setting shortens: a neuron's 35 s for the answer to a result. */
const LIMIT_MS = 50_000;
/** How long the parties get to reconnect and to act on what came late, before the audit. */
const AFTERMATH_MS = NODE_TIMEOUT_MS / 2;
/** How long the messages that follow a clean run's last answer get. */
const TAIL_MS = 200;

export interface Result {
  name: string;
  violations: Violation[];
  /** False if the message did not occur this time, so that there was no fault. */
  hasStruck: boolean;
  /** The names of the trials that put a fault at one of this run's messages. */
  trials: string[];
  entries: Entry[];
}

/** Runs `<scenario>/<link>/<kind>/<occurrence>/<fault>`, or a scenario alone with no fault. */
export async function runTrial(rig: Rig, name: string): Promise<Result> {
  const [scenarioName = '', ...rest] = name.split('/');
  const scenario = SCENARIOS[scenarioName];
  const fault = FAULTS[rest.at(-1) ?? ''];
  if (!scenario || (rest.length > 0 && !fault)) throw new Error(`No trial is named "${name}". See --list.`);
  const target = rest.slice(0, -1).join('/');

  const [played, troubled] = [deferred(), deferred()];
  const counts = new Map<string, number>();
  const trials: string[] = [];
  let isWatching = false;
  let healed: Promise<void> | undefined;

  function intercept(message: Message): boolean {
    if (!isWatching) return false;
    const { link, direction, kind } = message;
    const series = `${link.party}-${direction}-${link.server}/${kind}`;
    counts.set(series, (counts.get(series) ?? 0) + 1);
    const id = `${series}/${counts.get(series)}`;
    world.ledger.note('proxy', 'trace', id, id === target ? '<<< THE FAULT' : '');
    for (const [faultName, { fits }] of Object.entries(FAULTS))
      if (fits?.({ server: link.server, direction, kind }) ?? true)
        trials.push(`${scenarioName}/${id}/${faultName}`);
    if (!fault || id !== target) return false;
    if (fault.losesParty) troubled.resolve();
    healed = fault
      .strike(message, { links: world.links, played: played.promise, kill: (party) => world.kill(party) })
      .then(() => world.ledger.note('proxy', 'trace', 'the fault is over'));
    return true;
  }

  const world = new World(rig, { requests: new Map(), intercept });
  const limit = new AbortController();
  let timer: NodeJS.Timeout | undefined;
  setMaxListeners(0, limit.signal);
  const caller = new Caller(world, troubled.promise, limit.signal);
  const failures: Violation[] = [];
  try {
    await world.start(scenario.hasNeuron ?? false);
    await sleep(TAIL_MS);
    isWatching = true;
    timer = setTimeout(() => limit.abort(), LIMIT_MS);
    await scenario.play(caller).finally(played.resolve);
    timer.refresh();
    await sleep(TAIL_MS);
    isWatching = healed !== undefined;
    if (healed) await healed.then(() => sleep(AFTERMATH_MS));
    await scenario.audit(caller);
  } catch (error) {
    failures.push(
      limit.signal.aborted
        ? { rule: 'never ended', detail: `time ran out at ${caller.doing}` }
        : { rule: 'wrong outcome', detail: `${caller.doing}: ${codeOf(error)}: ${messageOf(error)}` },
    );
  }
  isWatching = false;
  clearTimeout(timer);
  const entries = [...world.ledger.entries];
  await world.stop();
  const violations = [...failures, ...judge(entries, fault?.losesParty ?? false)];
  return { name, violations, hasStruck: healed !== undefined, trials, entries };
}
