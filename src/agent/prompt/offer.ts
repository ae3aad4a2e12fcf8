import { isDeepStrictEqual } from 'node:util';
import { keys, OFFER } from '../../context/run-steps.js';
import type { Key } from '../../durable/keys.js';
import type { ToolDescriptor } from '../../protocol/descriptors.js';
import { RESERVED_NAMES } from '../../protocol/tool.js';
import { withRequirements } from '../../registry/discovery/triggers.js';
import type { ToolGate } from '../../tools/gate.js';
import type { Scope } from '../run/scope.js';
import { type Activation, activationFor, isLarge } from './activation.js';
import { roughWindowOf } from './limits.js';
import { pastNeuronShare } from './neuron-share.js';
import { offerSkills } from './read-skill.js';
import { searchTool } from './search-tools.js';

/** An offer grows when one of this many best matches, at least this relevant, is missing from it. */
const NEEDED_MATCHES = 3;
const NEEDED_RELEVANCE = 0.2;
/** The default of `discovery.maxOffered`, as a multiple of `discovery.offerBest`. */
const MAX_BATCHES = 8;

/** Chooses the tools that suit `query`. It may add reserved tools to `gate`. */
export async function offerFor(scope: Scope, gate: ToolGate, query: string): Promise<Offer> {
  const permitted = gate.permitted();
  const large = isLarge(scope, permitted);
  const mustChoose = large || permitted.some(({ trigger }) => trigger);
  const [activation] = await Promise.all([
    mustChoose ? activationFor(scope, query, () => permitted) : undefined,
    offerSkills(scope, gate, query),
  ]);
  const needsSearch = large || pastNeuronShare(scope.run, permitted).size > 0;
  return new Offer(scope, gate, large, activation, needsSearch);
}

/**
 * The tools put before a model. Discovery proposes them; the gate still decides on each call.
 * Tools begin a prompt, so any change loses the provider's cache. A session's offer keeps its order, and grows seldom.
 */
export class Offer {
  readonly #key: Key;
  /** In the order in which they joined. One that is not permitted just now keeps its place. */
  #names: string[];
  #isWorthRecording: boolean;
  #latestFinds: string[] = [];

  constructor(
    private readonly scope: Scope,
    private readonly gate: ToolGate,
    private readonly large: boolean,
    private readonly activation: Activation | undefined,
    needsSearch: boolean,
  ) {
    const isSession = scope.continuesSession ?? false;
    this.#key = isSession ? keys.main : scope.thread;
    this.#names = this.#recorded();
    this.#isWorthRecording = isSession && !scope.run.request.anonymous;
    if (needsSearch) gate.reserve(searchTool(scope, gate, (finds) => this.#addFinds(finds)));
    if (activation) this.#choose(activation);
  }

  /** The tools that stay on offer. Asked before each model call, since tools come and go. */
  lasting(): ToolDescriptor[] {
    const permitted = this.gate.permitted();
    if (!this.large) this.#add(permitted.filter(({ trigger }) => !trigger));
    return this.#fitting(this.#inOrder(permitted));
  }

  /** Those, and the ones for this turn alone. Reserved tools are not among them. */
  tools(): ToolDescriptor[] {
    const isForTurn = (tool: ToolDescriptor) => this.activation?.reasonFor(tool) === 'request';
    return this.#fitting([
      ...new Set([...this.lasting(), ...(this.activation ? this.gate.permitted().filter(isForTurn) : [])]),
    ]);
  }

  /** `tools` and the gate's reserved ones, as a prompt lists them. The order is journalled. */
  withReserved(tools: ToolDescriptor[]): ToolDescriptor[] {
    const reserved = this.gate.reserved();
    this.#add(reserved);
    this.#record();
    return [...new Set([...this.#inOrder([...tools, ...reserved]), ...tools])];
  }

  /** Asked each time, since a neuron may register a larger tool under a name that is on offer already. */
  #fitting(tools: ToolDescriptor[]): ToolDescriptor[] {
    const past = pastNeuronShare(this.scope.run, tools, this.#latestFinds);
    return tools.filter((tool) => !past.has(tool));
  }

  #choose({ reasonFor, ranked }: Activation): void {
    const permitted = this.gate.permitted();
    const isFresh = !this.large || this.#inOrder(permitted).every(({ trigger }) => trigger);
    const joins = (tool: ToolDescriptor) =>
      reasonFor(tool) === 'trigger' || (isFresh && reasonFor(tool) === 'rank');
    this.#add(permitted.filter(joins));
    const isMissed = ranked
      .slice(0, NEEDED_MATCHES)
      .some(
        ({ descriptor, relevance }) =>
          relevance >= NEEDED_RELEVANCE && !this.#names.includes(descriptor.name),
      );
    if (isMissed && !isFresh) this.#grow(permitted, ranked);
  }

  /** Takes all the rest if it fits. Otherwise doubles, best first, and leaves room for what triggers and searches bring. */
  #grow(permitted: ToolDescriptor[], ranked: Activation['ranked']): void {
    const offered = this.#inOrder(permitted);
    const bestFirst = [
      ...ranked.map(({ descriptor }) => descriptor),
      ...permitted.filter(({ trigger }) => !trigger),
    ];
    const all = [...new Map([...offered, ...bestFirst].map((tool) => [tool.name, tool])).values()];
    const room = this.#howManyFit(all);
    const size =
      room === all.length ? room : Math.min(2 * offered.length, Math.floor(room * (1 - 1 / MAX_BATCHES)));
    const added = withRequirements(all.slice(offered.length, size), permitted);
    const names = new Set([...added].map(({ name }) => name));
    this.#add(permitted.filter(({ name }) => names.has(name)));
  }

  #addFinds(finds: ToolDescriptor[]): void {
    this.#add(finds);
    this.#latestFinds = finds.map(({ name }) => name);
    this.#isWorthRecording = true;
    this.#record();
  }

  /** Past the limit, tools that are not permitted leave first, and then the oldest. */
  #add(tools: ToolDescriptor[]): void {
    const wanted = new Set(tools.map(({ name }) => name));
    const names = [...new Set([...this.#names, ...wanted])];
    if (names.length === this.#names.length) return;
    const permitted = new Map(this.gate.permitted().map((tool) => [tool.name, tool]));
    const rank = (name: string) => (wanted.has(name) ? 0 : permitted.has(name) ? 1 : 2);
    const byClaim = names
      .filter((name) => !RESERVED_NAMES.includes(name))
      .reverse()
      .sort((a, b) => rank(a) - rank(b));
    // The engine's own tools take no room from others.
    const isOwn = tools.every(({ name }) => RESERVED_NAMES.includes(name));
    const room = isOwn ? byClaim.length : this.#howManyFit(byClaim.map((name) => permitted.get(name)));
    const leaving = new Set(byClaim.slice(Math.max(room, wanted.size)));
    this.#names = names.filter((name) => !leaving.has(name));
  }

  /** A byte for each token of the window comes to about a quarter of it. */
  #howManyFit(tools: (ToolDescriptor | undefined)[]): number {
    const { offerBest, maxOffered = MAX_BATCHES * offerBest } = this.scope.run.services.config.discovery;
    let bytes = roughWindowOf(this.scope.run);
    const over = tools.findIndex((tool, at) => {
      bytes -= tool ? Buffer.byteLength(JSON.stringify([tool.name, tool.description, tool.inputSchema])) : 0;
      return at === maxOffered || bytes < 0;
    });
    return over < 0 ? tools.length : over;
  }

  /** A custom trigger decides afresh on each turn, even for a tool that joined before it had one. */
  #inOrder(tools: ToolDescriptor[]): ToolDescriptor[] {
    const byName = new Map(
      tools.flatMap((tool) => (tool.trigger?.type === 'custom' ? [] : [[tool.name, tool] as const])),
    );
    return this.#names.flatMap((name) => byName.get(name) ?? []);
  }

  #recorded(): string[] {
    const { conversation, steps } = this.scope.run;
    return this.#key === keys.main ? conversation.offer : (steps.log.value(OFFER, this.#key) ?? []);
  }

  #record(): void {
    if (this.#isWorthRecording && !isDeepStrictEqual(this.#names, this.#recorded()))
      this.scope.run.steps.set(OFFER, this.#key, this.#names);
  }
}
