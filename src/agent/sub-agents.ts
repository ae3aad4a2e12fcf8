import type { Config } from '../config/config.js';
import { brief } from '../context/briefs.js';
import { keys, TOOL } from '../context/run-steps.js';
import type { AgentDescriptor, ToolDescriptor } from '../protocol/descriptors.js';
import { type ErrorInfo, GanglionError } from '../protocol/errors.js';
import { type Message, textOf } from '../protocol/messages.js';
import type { RunSettings } from '../protocol/request.js';
import type { Tool } from '../protocol/tool.js';
import { ToolGate } from '../tools/gate.js';
import { emptyAnswer } from './model/unfinished.js';
import type { Run, StepResult } from './run/run.js';
import { type Scope, withinTime } from './run/scope.js';

const TASK_SCHEMA = {
  type: 'object',
  properties: {
    task: { type: 'string', description: 'The whole task. The agent sees nothing else of the conversation.' },
  },
  required: ['task'],
};

/** Our names for the tools that agent files in the Claude Code style ask for. */
const TOOL_ALIASES = new Map([
  ['Read', ['read-file']],
  ['Write', ['write-file']],
  ['Edit', ['edit-file']],
  ['MultiEdit', ['multi-edit']],
  ['Glob', ['glob']],
  ['Grep', ['search-code']],
  ['LS', ['list-dir']],
  ['Bash', ['run-shell']],
  ['WebFetch', ['web-fetch', 'fetch-url']],
  ['WebSearch', ['web-search']],
  ['TodoRead', ['todo-read']],
  ['TodoWrite', ['todo-write']],
]);

export type RunLoop = (
  scope: Scope,
  options: { instructions: string; messages: Message[]; query: string; offersTools: boolean },
) => Promise<StepResult>;

/** The gate for one scope. Agents pass it as tools do, for as long as the scope has levels left. */
export function gateFor(scope: Scope, runLoop: RunLoop): ToolGate {
  const { services, request } = scope.run;
  const over = agentsOver(scope);
  const hasLevels =
    over.length < services.config.safety.maxRecursionDepth &&
    over.every(({ maxDepth }, level) => over.length - level < maxDepth);
  let agents: Tool[] | undefined;
  const toolsFor = () =>
    (agents ??= hasLevels
      ? services.registry.list('agent').map((agent) => agentTool(scope, agent, runLoop))
      : []);
  // A denial with an argument pattern, such as Bash(rm:*), denies the whole tool.
  const limits = over.map(({ availableTools, disallowedTools }) => ({
    only: availableTools?.flatMap(spellingsOf),
    never: disallowedTools?.flatMap((name) => spellingsOf(name.replace(/\(.*/, ''))),
  }));
  return new ToolGate([...scope.run.toolSources, { toolsFor }], services.config, request.settings, limits);
}

/** The agents whose limits hold in a scope: the one that leads the run, then those called on the way to it. */
export function agentsOver({ run, called }: Scope): readonly AgentDescriptor[] {
  const lead = leadOf(run);
  return lead ? [lead, ...called] : called;
}

/** Whether a request may name `agent` to answer it: if it could call the agent without asking anyone. */
export function mayLead(agent: AgentDescriptor, config: Config, settings: RunSettings): boolean {
  const descriptor = asToolDescriptor(agent);
  const source = { toolsFor: () => [{ descriptor, execute: neverCalled }] };
  return (
    !descriptor.requiresApproval && new ToolGate([source], config, { scopes: settings.scopes }).permitsAny()
  );
}

function neverCalled(): never {
  throw new GanglionError('INTERNAL', 'An agent was called while its rights were being checked.');
}

/** The agent that the request names to answer it, if it names one. */
export function leadOf({ request: { settings }, services }: Run): AgentDescriptor | undefined {
  if (settings.agent === undefined) return undefined;
  const agent = services.registry.list('agent').find(({ name }) => name === settings.agent);
  if (!agent)
    throw new GanglionError('NOT_FOUND', `There is no agent named "${settings.agent}". Register it first.`);
  if (mayLead(agent, services.config, settings)) return agent;
  throw new GanglionError(
    'FORBIDDEN',
    `The agent ${agent.name} cannot answer this request. Check the request's scopes, tools.allow and the agent's requiresApproval.`,
  );
}

/** Does `work` as `agent`, within its time. */
export function actingAs<Result>(
  agent: AgentDescriptor,
  parent: Scope,
  work: (scope: Scope) => Promise<Result>,
): Promise<Result> {
  const { name, timeout } = agent;
  const timedOut = () =>
    new GanglionError(
      'TOOL_TIMEOUT',
      `The agent ${name} did not finish within ${timeout} ms. Raise its timeout.`,
    );
  return withinTime({ ...parent, agent }, timeout, timedOut, work);
}

function spellingsOf(name: string): string[] {
  return [name, name.replace(/^mcp__/, ''), ...(TOOL_ALIASES.get(name) ?? [])];
}

/** The tools that an agent started and that are not idempotent. */
export function actionsWithin({ steps }: Run, callKey: string): string[] {
  return steps.log
    .within(TOOL, callKey)
    .flatMap(({ start, identity }) => (start?.once && identity.name) || []);
}

/** An agent that starts afresh would act again, and seldom with the very same arguments. */
function failureAfter(actions: string[], error: ErrorInfo): GanglionError {
  if (actions.length === 0) return GanglionError.fromInfo(error);
  const warning = `The agent had already called ${[...new Set(actions)].join(', ')}. Check before repeating that.`;
  return GanglionError.fromInfo({
    ...error,
    message: `${error.message} ${warning}`,
    retryable: false,
    details: { ...error.details, warning },
  });
}

const descriptors = new WeakMap<AgentDescriptor, ToolDescriptor>();

/** How an agent looks to the gate and to a model. Gates are built often, and they all share it. */
function asToolDescriptor(agent: AgentDescriptor): ToolDescriptor {
  let descriptor = descriptors.get(agent);
  if (!descriptor) {
    const { instructions, maxDepth, availableTools, model, ...shared } = agent;
    descriptor = {
      ...shared,
      kind: 'tool',
      inputSchema: TASK_SCHEMA,
      outputSchema: undefined,
      execute: undefined,
    };
    descriptors.set(agent, descriptor);
  }
  return descriptor;
}

function agentTool(parent: Scope, agent: AgentDescriptor, runLoop: RunLoop): Tool {
  return {
    descriptor: asToolDescriptor(agent),
    isAgent: true,
    // Running it again replays its own journal, in which each of its calls is guarded as usual.
    rejoinable: true,
    execute: ({ task }, { signal, key }) =>
      actingAs(
        agent,
        {
          ...parent,
          called: [...parent.called, agent],
          thread: keys.agent(key),
          span: key,
          signal,
          streams: false,
          continuesSession: false,
        },
        async (scope) => {
          const query = String(task);
          const messages: Message[] = [brief(query)];
          const result = await runLoop(scope, {
            instructions: agent.instructions,
            messages,
            query,
            offersTools: true,
          });
          if (result.status === 'failed') throw failureAfter(actionsWithin(scope.run, key), result.error);
          if (result.text.trim())
            return result.cutBy ? `${result.text}\n[cut short by ${result.cutBy}]` : result.text;
          const said = messages.findLast((message) => message.role === 'assistant' && textOf(message).trim());
          const lastWords = said && ` Its last words were: ${JSON.stringify(textOf(said))}.`;
          const error = emptyAnswer(`The agent ${agent.name}`, result.cutBy, lastWords);
          throw failureAfter(actionsWithin(scope.run, key), error.toJSON());
        },
      ),
  };
}
