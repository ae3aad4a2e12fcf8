import fc from 'fast-check';
import { GanglionError } from '../../src/protocol/errors.js';
import { textOf } from '../../src/protocol/messages.js';

const TOOLS = ['look', 'save', 'send', 'asks', 'denied', 'broken', 'core/look', 'core/send'];

const list = (item, minLength, maxLength) => fc.array(item, { minLength, maxLength, size: 'max' });
const tool = fc.constantFrom(...TOOLS);
/** A loop is a list of replies, each a list of calls. A call is a tool's name, or the loop of an agent. */
const loopOf = (call, replies) => list(list(call, 1, 2), 1, replies);
const agent = loopOf(fc.oneof({ arbitrary: tool, weight: 4 }, { arbitrary: loopOf(tool, 1), weight: 1 }), 2);
const steps = list(
  fc.record({
    call: fc.oneof(
      tool.filter((name) => name !== 'denied' && name !== 'broken'),
      agent,
    ),
    waits: fc.boolean(),
  }),
  1,
  3,
);
const plan = (trouble, more = {}) =>
  fc.record({ steps, trouble: fc.constant(trouble), handsOver: fc.boolean(), ...more });

/** Generators of runs, by what each is sure to exercise. */
export const KINDS = {
  'tool loops': fc.record({ loop: list(list(tool, 1, 1), 1, 4) }),
  'parallel calls': fc.record({ loop: list(list(tool, 2, 5), 1, 2) }),
  approvals: fc.record({ loop: loopOf(fc.constantFrom('asks', 'denied'), 2) }),
  'neuron tools': fc.record({ loop: loopOf(fc.constantFrom('core/look', 'core/send'), 2) }),
  'sub-agents': fc.record({ loop: loopOf(agent, 1) }),
  'a budget that runs out': fc.record({
    loop: list(list(tool, 2, 2), 3, 3),
    budget: fc.constantFrom({ maxToolCalls: 3 }, { maxTokens: 20 }),
  }),
  compression: fc.record({ loop: list(list(fc.constant('long'), 1, 1), 7, 9), earlierTurns: fc.constant(3) }),
  'plan review': plan('sent-back', { review: fc.constant(true) }),
  'a step that is retried': plan('flaky'),
  'a step that forces a new plan': plan('broken'),
  'a model outage in a plan': plan('outage'),
  'a judge that asks for a retry': plan('execution_issue'),
  'a judge that asks for a new plan': plan('planning_issue', { review: fc.boolean() }),
};

export const prose = (words) => 'the quick brown fox '.repeat(words / 4);
export const COST = { input: 7, output: 3 };

/**
 * A model that acts out a scenario from its prompt alone, so it can join at any point.
 * Each call has a label, which goes into `asked` and, as reasoning or an error, into the journal.
 */
export function actorFor(scenario, asked) {
  const loops = new Map([['main', scenario.loop ?? [['send'], ['make-plan']]]]);
  const callOf = (call, id) => {
    if (typeof call === 'string') return { id, name: call, input: { id } };
    if (!loops.has(id)) loops.set(id, call);
    for (const [turn, calls] of call.entries())
      for (const [index, inner] of calls.entries()) callOf(inner, `${id}.${turn}.${index}`);
    return { id, name: 'worker', input: { task: `Do ${id}.` } };
  };
  callOf(loops.get('main'), 'main');

  // The second plan asks for the same tool calls as the first, which must not be made again.
  const plans = [0, 1].map((version) => [
    ...(scenario.steps ?? []).map(({ call, waits }, index) => {
      const { name, input } = callOf(call, typeof call === 'string' ? `s${index}` : `v${version}s${index}`);
      const work =
        name === 'worker' ? { kind: 'agent', agent: name, ...input } : { kind: 'tool', tool: name, input };
      return {
        id: `s${index}`,
        description: `Step ${index}`,
        dependsOn: waits && index > 0 ? [`s${index - 1}`] : [],
        ...work,
      };
    }),
    ...(version === 0 && ['flaky', 'broken'].includes(scenario.trouble)
      ? [{ id: 'risk', description: 'Risk it', kind: 'tool', tool: scenario.trouble, dependsOn: ['s0'] }]
      : []),
  ]);
  const planOf = (version) => {
    const dependsOn = plans[version].map(({ id }) => id);
    return {
      steps: [
        ...plans[version],
        { id: 'end', description: 'Reply', kind: 'answer', prompt: `report-${version}`, dependsOn },
      ],
    };
  };

  const respond = ({ system, messages }) => {
    const last = messages.at(-1);
    const text = textOf(last);
    if (system.startsWith('You summarise'))
      return [`summary ${text.match(/(main[\d.]+\d|turn-\d)/g)}`, { text: 'In short.' }];
    if (system.startsWith('You plan')) {
      const version = Number(text.includes('report-0'));
      return [`plan ${version}`, { text: JSON.stringify(planOf(version)) }];
    }
    if (system.startsWith('You judge')) {
      const [draft] = /draft-\d-\d/.exec(text);
      const verdict =
        draft === 'draft-0-0' && scenario.trouble.endsWith('_issue') ? scenario.trouble : 'pass';
      return [`judge ${draft}`, { text: JSON.stringify({ verdict, reason: 'Too thin' }) }];
    }
    const [, version] = /Your part now: report-(\d)/.exec(text) ?? [];
    if (version) {
      const draft = `draft-${version}-${Number(text.includes('found wanting'))}`;
      const fails = draft === 'draft-0-0' && scenario.trouble === 'outage';
      return [
        draft,
        fails ? { error: new GanglionError('PROVIDER_UNAVAILABLE', `<${draft}>`) } : { text: draft },
      ];
    }
    const [, thread, before = -1] =
      (last.role === 'tool' ? /^(.+)\.(\d+)\.\d+$/.exec(last.callId) : /Do ([\w.]+)\./.exec(text)) ?? [];
    if (!thread) return ['earlier', { text: prose(160) }];
    const turn = Number(before) + 1;
    const toolCalls = loops
      .get(thread)
      [turn]?.map((call, index) => callOf(call, `${thread}.${turn}.${index}`));
    return [`${thread} ${turn}`, toolCalls ? { toolCalls } : { text: `${thread} is done` }];
  };

  return (request) => {
    const [label, reply] = respond(request);
    asked.push({ label: `<${label}>`, fails: 'error' in reply });
    return { ...reply, reasoning: `<${label}>`, usage: COST };
  };
}
