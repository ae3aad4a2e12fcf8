/** A program that a deploy can change in many ways, and a model that works for any version of it. */
import fc from 'fast-check';
import { defineTool } from 'ganglion';
import { z } from 'zod';
import { textOf } from '../../src/protocol/messages.js';
import { addTool, scriptedEngine } from '../support/engine.js';

const TOOLS = {
  look: { sideEffect: 'readonly', idempotent: true, requiresApproval: false },
  save: { sideEffect: 'write', idempotent: true, requiresApproval: false },
  file: { sideEffect: 'write', idempotent: true, requiresApproval: true },
  send: { sideEffect: 'write', idempotent: false, requiresApproval: false },
  pay: { sideEffect: 'irreversible', idempotent: false, requiresApproval: true },
};
const HOOKS = ['input', 'afterPlanning', 'beforeExecution', 'results', 'verdict'];

export const REQUEST = 'Do the work with 1.';

const oneIn = (count) => fc.nat(count - 1).map((number) => number === 0);
/** A template or a hook is absent (0), or in one of two versions. */
const version = fc.constantFrom(0, 0, 0, 0, 0, 0, 1, 2);

/** The work to be done, the way that the model goes about it, and the program before the deploy. */
export const scenarioOf = (route) =>
  fc.record({
    route: fc.constant(route),
    actions: fc
      .array(
        fc.record({
          tool: fc.constantFrom('look', 'save', 'file', 'send', 'send', 'pay', 'pay'),
          byAgent: oneIn(4),
          isDenied: oneIn(4),
        }),
        { minLength: 2, maxLength: 3 },
      )
      .map((actions) => actions.map((action, index) => ({ id: `a${index}`, ...action }))),
    isParallel: oneIn(3),
    quotesRequest: oneIn(4),
    firstVerdict: fc.constantFrom('pass', 'execution_issue', 'planning_issue', 'planning_issue'),
    program: fc.record({
      schema: fc.constantFrom('JSON Schema', 'zod', 'generated'),
      planMode: route === 'planner' || route === 'template' ? fc.boolean() : fc.constant(false),
      template: fc.constant(Number(route === 'template')),
      ...Object.fromEntries(HOOKS.map((hook) => [hook, version])),
    }),
  });

/** Each gives what it changes in a program. `tool` is one that the run uses. */
export const CHANGES = {
  'an edited prompt': () => ({ prompt: 'Be brief.' }),
  'a new tool': () => ({ hasNewTool: true }),
  'a tool removed': (_, tool) => ({ removed: tool }),
  'a tool renamed': (_, tool) => ({ renamed: tool }),
  'a tool forbidden': (_, tool) => ({ forbidden: tool }),
  'a tool made idempotent, or not': (_, tool) => ({ flipped: tool }),
  'another default': () => ({ currency: 'USD' }),
  'another kind of schema': ({ schema }) => ({
    schema: schema === 'generated' ? 'JSON Schema' : 'generated',
  }),
  'a new field with a default': () => ({ newField: 'default' }),
  'a new field that is required': () => ({ newField: 'required' }),
  'approval switched on': () => ({ asks: true }),
  'approval switched off': () => ({ asks: false }),
  'plan mode switched': ({ planMode }) => ({ planMode: !planMode }),
  'the agent removed': () => ({ lacksAgent: true }),
  // Between them, these add, edit and remove each.
  ...Object.fromEntries(
    ['template', ...HOOKS].flatMap((part) =>
      [1, 2].map((by) => [`${part} moved on by ${by}`, (program) => ({ [part]: (program[part] + by) % 3 })]),
    ),
  ),
};

/** Only these can make what was recorded impossible. */
export const BREAKING = [
  'a tool removed',
  'a tool renamed',
  'another kind of schema',
  'a new field with a default',
  'a new field that is required',
  'the agent removed',
];
export const HARMLESS = ['an edited prompt', 'a new tool'];

const nameOf = ({ renamed }, tool) => (tool === renamed ? `${tool}-v2` : tool);
const canUse = ({ removed, forbidden }, tool) => tool !== removed && tool !== forbidden;

function inputOf({ newField }, id, amount) {
  return { id, amount, ...(newField === 'required' && { region: 'north' }) };
}

/** `isSwapped` gives each step the id that another had, so that a result found by its place alone is the wrong one. */
function planOf({ actions, isParallel, quotesRequest }, program, amount, isSwapped) {
  const usable = actions.filter(({ tool }) => canUse(program, tool));
  const idAt = (index) => `s${isSwapped ? usable.length - 1 - index : index}`;
  const steps = usable.map(({ id, tool, byAgent }, index) => ({
    id: idAt(index),
    description: id,
    dependsOn: isParallel || index === 0 ? [] : [idAt(index - 1)],
    ...(byAgent && !program.lacksAgent
      ? { kind: 'agent', agent: 'worker', task: `Do ${id} with ${amount}.` }
      : {
          kind: 'tool',
          tool: nameOf(program, tool),
          input: { ...inputOf(program, id, amount), ...(quotesRequest && { note: '{{request}}' }) },
        }),
  }));
  const prompt = `Report ${steps.map(({ id, description }) => `<${description}.${amount}|{{${id}}}>`).join(' ')}`;
  const dependsOn = steps.map(({ id }) => id);
  return { steps: [...steps, { id: 'end', description: 'Reply', kind: 'answer', prompt, dependsOn }] };
}

/** It answers from the prompt alone, so it can join at any point. It tells `note` of each result that it is given. */
function modelFor(scenario, program, note) {
  const { actions, route, isParallel, firstVerdict } = scenario;
  const callOf = ({ id, tool, byAgent }, amount) => ({
    id: `${id}.${amount}`,
    ...(byAgent && !program.lacksAgent
      ? { name: 'worker', input: { task: `Do ${id} with ${amount}.` } }
      : { name: nameOf(program, tool), input: inputOf(program, id, amount) }),
  });
  return async ({ system, messages, tools }) => {
    const said = messages.map(textOf).join('\n');
    if (system.startsWith('You judge'))
      return JSON.stringify({
        verdict: said.includes('First draft') ? firstVerdict : 'pass',
        reason: 'Thin',
      });
    const [, task, asked] = /Do (the work|a\d) with (\d)/.exec(said);
    const amount = Number(asked);
    if (system.startsWith('You plan'))
      return JSON.stringify(planOf(scenario, program, amount, said.includes('did not succeed')));

    const results = messages.filter(({ role }) => role === 'tool');
    const quoted = [...textOf(messages.at(-1)).matchAll(/<(a\d\.\d)\|([^>]*)>/g)];
    for (const [, action, text] of [...quoted, ...results.map((one) => [0, one.callId, textOf(one)])])
      await note({ type: 'report', action, text });

    if (task !== 'the work') {
      if (results.length > 0) return textOf(results[0]);
      return { toolCalls: [callOf({ ...actions.find(({ id }) => id === task), byAgent: false }, amount)] };
    }
    const isLater = said.includes('found wanting');
    const left = actions.filter(({ id }) => !results.some(({ callId }) => callId.startsWith(id)));
    if (isLater || said.includes('Your part now') || left.length === 0)
      return isLater ? 'Second draft' : 'First draft';
    if (route === 'hand-over' && results.length > 0 && tools.some(({ name }) => name === 'make-plan'))
      return { toolCalls: [{ id: 'over', name: 'make-plan', input: {} }] };
    const next = isParallel && route !== 'hand-over' ? left : left.slice(0, 1);
    return { toolCalls: next.map((action) => callOf(action, amount)) };
  };
}

async function addTools(engine, program, note) {
  const { schema, currency = 'EUR', newField } = program;
  const generated = z.string().default(() => crypto.randomUUID());
  const input = z.object({
    id: z.string(),
    amount: z.number(),
    note: z.string().optional(),
    currency: z.string().default(currency),
    ...(schema === 'generated' && { token: generated }),
    ...(newField === 'default' && {
      region: schema === 'generated' ? generated : z.string().default('south'),
    }),
    ...(newField === 'required' && { region: z.string() }),
  });
  for (const [tool, traits] of Object.entries(TOOLS)) {
    if (tool === program.removed) continue;
    const name = nameOf(program, tool);
    const reads = traits.sideEffect === 'readonly';
    const descriptor = {
      ...traits,
      idempotent: traits.idempotent !== (tool === program.flipped),
      requiresApproval: !reads && (program.asks ?? traits.requiresApproval),
    };
    const execute = async (given, { key, callId }) => {
      await note({ type: 'run', tool: name, input: given, key, callId, ...descriptor });
      return `receipt ${given.id}.${given.amount}`;
    };
    if (schema === 'JSON Schema') {
      const { $schema: _, ...inputSchema } = z.toJSONSchema(input, { io: 'input' });
      await addTool(engine, name, execute, { ...descriptor, inputSchema });
    } else
      await engine.registry.register(defineTool({ name, description: name, input, execute, ...descriptor }));
  }
  if (program.hasNewTool) await addTool(engine, 'audit', () => 'audited', TOOLS.look);
}

function addHooks({ hooks }, scenario, program) {
  const rewrite = (part, point, patchFor) =>
    program[part] &&
    hooks.register(
      point,
      ({ data }) => {
        const patch = patchFor(data, program[part]);
        return patch && { type: 'modify', patch };
      },
      { failureBehavior: 'abort' },
    );
  rewrite('input', 'beforeIntentAnalysis', (_, version) => ({
    input: { content: `Do the work with ${1 + version}.` },
  }));
  // The second version also puts a plan in the place of a tool loop.
  for (const [index, point] of ['afterPlanning', 'beforeExecution'].entries())
    rewrite(point, point, ({ plan }, version) =>
      version === 2 || plan.steps.length > 1
        ? { plan: planOf(scenario, program, 5 + 2 * index + version, version === 2) }
        : undefined,
    );
  // The second version of this one, and both of the next, send the first round back.
  let [executions, verdicts] = [0, 0];
  rewrite('results', 'afterExecution', ({ results }, version) => {
    const [id, result] = Object.entries(results)[0] ?? [];
    if (result?.status !== 'completed') return undefined;
    if (version === 1) return { results: { [id]: { text: `${result.text} (checked)` } } };
    const error = { code: 'TOOL_FAILED', message: 'Doubtful.', userMessage: 'Doubtful.', retryable: false };
    return id !== 'answer' && executions++ === 0
      ? { results: { [id]: { status: 'failed', error } } }
      : undefined;
  });
  rewrite('verdict', 'afterValidation', (_, version) => {
    const verdict = version === 1 ? 'execution_issue' : 'planning_issue';
    return verdicts++ === 0 ? { validation: { verdict, reason: 'Again', final: false } } : undefined;
  });
}

/** A new engine that runs `program`. Its tools and its model tell `note` of all that they do and see. */
export async function deploy(scenario, program, settings, note) {
  const names = [...Object.keys(TOOLS), 'worker', 'audit'].filter((tool) => tool !== program.forbidden);
  // A template is not kept in step with the tools.
  const template = planOf(scenario, {}, 3 + program.template, program.template === 2);
  const { engine } = scriptedEngine(Array(100).fill(modelFor(scenario, program, note)), {
    ...settings,
    sessions: { autoResume: false },
    runtime: { planMode: program.planMode },
    validation: { maxRetries: 5 },
    intent: { additionalComplexPatterns: scenario.route === 'planner' ? ['^Do'] : [] },
    planning: { templates: program.template ? [{ name: 'work', match: '^Do', ...template }] : [] },
    toolUse: { systemPromptSuffix: program.prompt },
    tools: { allow: names.map((tool) => nameOf(program, tool)) },
  });
  await addTools(engine, program, note);
  if (!program.lacksAgent) {
    const instructions = `Work. ${program.prompt ?? ''}`;
    await engine.registry.register({ kind: 'agent', name: 'worker', description: 'Works', instructions });
  }
  addHooks(engine, scenario, program);
  return engine;
}
