import type { AgentDescriptor } from '../../protocol/descriptors.js';
import { GanglionError } from '../../protocol/errors.js';
import { type Message, userText } from '../../protocol/messages.js';
import type { Tool } from '../../protocol/tool.js';
import { ToolGate } from '../../tools/gate.js';
import type { StepResult } from '../run/run.js';
import type { Scope } from '../run/scope.js';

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
  const agents =
    scope.agentLevels > 0
      ? services.registry.list('agent').map((agent) => agentTool(scope, agent, runLoop))
      : [];
  const only = scope.agent?.availableTools?.flatMap((name) => [
    name,
    name.replace(/^mcp__/, ''),
    ...(TOOL_ALIASES.get(name) ?? []),
  ]);
  return new ToolGate(
    [...services.toolSources, { toolsFor: () => agents }],
    services.config,
    request.settings,
    only,
  );
}

function agentTool(parent: Scope, agent: AgentDescriptor, runLoop: RunLoop): Tool {
  const { run } = parent;
  const {
    name,
    description,
    tags,
    trigger,
    requires,
    sideEffect,
    idempotent,
    requiresApproval,
    scopes,
    timeout,
  } = agent;
  const timedOut = () =>
    new GanglionError(
      'TOOL_TIMEOUT',
      `The agent ${name} did not finish within ${timeout} ms. Raise its timeout.`,
    );
  return {
    descriptor: {
      kind: 'tool',
      name,
      description,
      tags,
      trigger,
      requires,
      sideEffect,
      idempotent,
      requiresApproval,
      scopes,
      timeout,
      inputSchema: TASK_SCHEMA,
    },
    isAgent: true,
    // Running it again replays its own journal, in which each of its calls is guarded as usual.
    rejoinable: true,
    execute: ({ task }, { signal: parentSignal, key }) =>
      run.clock.limit(timeout, parentSignal, timedOut, async (signal) => {
        const agentLevels = Math.min(parent.agentLevels, agent.maxDepth) - 1;
        const scope: Scope = {
          ...parent,
          thread: `agent:${key}`,
          span: key,
          signal,
          streams: false,
          agentLevels,
          agent,
        };
        const query = String(task);
        const result = await runLoop(scope, {
          instructions: agent.instructions,
          messages: [userText(query)],
          query,
          offersTools: true,
        });
        if (result.status === 'completed') return result.text;
        throw GanglionError.fromInfo(result.error);
      }),
  };
}
