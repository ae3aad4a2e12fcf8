import type { Descriptor, ToolDescriptor } from '../../protocol/descriptors.js';
import { GanglionError, messageOf } from '../../protocol/errors.js';
import { toolCallsOf } from '../../protocol/messages.js';
import type { Match } from '../../registry/discovery/ranker.js';
import {
  isDiscoverable,
  isStanding,
  mentionsIn,
  withRequirements,
} from '../../registry/discovery/triggers.js';
import { withTimeout } from '../../util/waiting.js';
import { emitIn, type Scope } from '../run/scope.js';

/** How far back a call keeps its tool on offer, for follow-ups such as "and tomorrow?". */
const RECENT_MESSAGES = 12;

/** What takes part in one line of work. */
export interface Activation {
  /** Why a descriptor takes part, if it does. What the `request` sets for itself holds for its turn alone. */
  reasonFor(descriptor: Descriptor): 'trigger' | 'request' | 'rank' | undefined;
  /** The tools of a large catalogue that have no trigger and match at all, best first. */
  ranked: Match<ToolDescriptor>[];
}

const activations = new WeakMap<Scope, { query: string; result: Promise<Activation> }>();

/** Evaluates the triggers of every kind. A scope's prompt and its offer share one evaluation. */
export function activationFor(
  scope: Scope,
  query: string,
  permitted: () => ToolDescriptor[],
): Promise<Activation> {
  const known = activations.get(scope);
  if (known?.query === query) return known.result;
  const result = activate(scope, query, permitted());
  activations.set(scope, { query, result });
  return result;
}

/** Whether there are too many tools to offer them all. Those with a trigger look after themselves. */
export function isLarge({ run }: Scope, tools: readonly ToolDescriptor[]): boolean {
  return tools.filter(({ trigger }) => !trigger).length > run.services.config.discovery.offerAllUpTo;
}

/** Ranks on behalf of a run, which hears of any fallback and can cancel the wait. */
export function rankIn<Found extends Descriptor>(
  scope: Scope,
  query: string,
  candidates: readonly Found[],
): Promise<Match<Found>[]> {
  return scope.run.services.registry.ranker.rank(query, candidates, {
    signal: scope.signal,
    context: scope.run.callContext,
    onWarning: (message) => emitIn(scope, 'warning', { message }),
  });
}

async function activate(scope: Scope, query: string, tools: ToolDescriptor[]): Promise<Activation> {
  const { registry } = scope.run.services;
  const candidates = [...registry.list('rule'), ...registry.list('skill'), ...tools];
  const plain = tools.filter(({ trigger }) => !trigger);
  const [fired, matched, ranked] = await Promise.all([
    triggered(scope, query, candidates),
    relevant(scope, query, candidates),
    isLarge(scope, tools) ? rankIn(scope, query, plain) : undefined,
  ]);
  const isCustom = ({ trigger }: Descriptor) => trigger?.type === 'custom';
  const isMentioned = mentionsIn(query);
  // A mention cannot overrule a custom trigger, which may be keeping something from this user.
  const lasting = [...candidates.filter(({ name }) => isMentioned(name)), ...fired, ...matched].filter(
    (descriptor) => !isCustom(descriptor),
  );
  const roots = [
    ['rank', ranked ? bestTools(scope, ranked, tools) : plain],
    [
      'request',
      [...named(scope, candidates), ...fired.filter(isCustom), ...(scope.agent ? [scope.agent] : [])],
    ],
    ['trigger', lasting],
  ] as const;
  // Neurons and agents get new descriptor objects on each listing, so identity would not do.
  const keyOf = ({ kind, name }: Descriptor) => `${kind} ${name}`;
  // A later reason replaces an earlier one.
  const reasons = new Map(
    roots.flatMap(([reason, descriptors]) =>
      [...withRequirements(descriptors, candidates)].map(
        (descriptor) => [keyOf(descriptor), isCustom(descriptor) ? 'request' : reason] as const,
      ),
    ),
  );
  return { reasonFor: (descriptor) => reasons.get(keyOf(descriptor)), ranked: ranked ?? [] };
}

function named(scope: Scope, candidates: Descriptor[]): Descriptor[] {
  const { activate: names = [] } = scope.run.request.settings;
  for (const name of scope.agent ? [] : names) {
    if (!candidates.some((candidate) => candidate.name === name))
      warn(scope, `"${name}" was not activated: this request may use no descriptor of that name.`);
  }
  return candidates.filter(({ name }) => names.includes(name));
}

async function triggered(scope: Scope, query: string, candidates: Descriptor[]): Promise<Descriptor[]> {
  const text = query.toLowerCase();
  const fired = await Promise.all(
    candidates.map((descriptor) => {
      const { trigger } = descriptor;
      if (trigger?.type === 'keyword')
        return trigger.keywords.some((word) => text.includes(word.toLowerCase()));
      if (trigger?.type === 'custom') return askHandler(scope, query, descriptor, trigger.handler);
      return isStanding(descriptor);
    }),
  );
  return candidates.filter((_, at) => fired[at]);
}

async function askHandler(scope: Scope, query: string, descriptor: Descriptor, name: string) {
  const { services, request } = scope.run;
  const { sessionId, requestId } = request;
  const ms = services.config.discovery.timeoutMs;
  const onTimeout = () => new GanglionError('STEP_TIMEOUT', `It gave no answer within ${ms} ms.`);
  try {
    const handler = services.registry.triggerHandler(name);
    if (!handler) throw new GanglionError('NOT_FOUND', 'Add it with registry.registerTrigger().');
    const context = { query, descriptor, principal: scope.run.principal, sessionId, requestId };
    return await withTimeout((signal) => handler({ ...context, signal }), {
      ms,
      parent: scope.signal,
      clock: services.clock,
      onTimeout,
    });
  } catch (error) {
    scope.signal.throwIfAborted();
    warn(scope, `"${descriptor.name}" was left out, as its trigger "${name}" failed. ${messageOf(error)}`);
    return false;
  }
}

/** Semantic triggers, and the best few of the skills that have no trigger. */
async function relevant(scope: Scope, query: string, candidates: Descriptor[]): Promise<Descriptor[]> {
  const { threshold, maxMatchedSkills } = scope.run.services.config.discovery;
  const thresholdOf = ({ trigger }: Descriptor) =>
    (trigger?.type === 'semantic' ? trigger.threshold : undefined) ?? threshold;
  const pool = candidates.filter(({ kind, trigger }) =>
    trigger ? trigger.type === 'semantic' : kind === 'skill',
  );
  if (pool.length === 0) return [];
  const matched = (await rankIn(scope, query, pool))
    .filter(({ descriptor, relevance }) => relevance >= thresholdOf(descriptor))
    .map(({ descriptor }) => descriptor);
  return [
    ...matched.filter(({ trigger }) => trigger),
    ...matched.filter(({ trigger }) => !trigger).slice(0, maxMatchedSkills),
  ];
}

function bestTools(scope: Scope, ranked: Match<ToolDescriptor>[], tools: ToolDescriptor[]): Descriptor[] {
  const { services, conversation } = scope.run;
  const recent = (scope.agent ? [] : conversation.history.slice(-RECENT_MESSAGES)).flatMap((message) =>
    message.role === 'assistant' ? toolCallsOf(message).map(({ name }) => name) : [],
  );
  return [
    ...ranked.slice(0, services.config.discovery.offerBest).map(({ descriptor }) => descriptor),
    ...tools.filter((tool) => isDiscoverable(tool) && recent.includes(tool.name)),
  ];
}

function warn(scope: Scope, message: string): void {
  scope.run.log.warn({}, message);
  emitIn(scope, 'warning', { message });
}
