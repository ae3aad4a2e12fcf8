import type { Config } from '../config/config.js';
import { toolDescriptorSchema } from '../protocol/descriptors.js';
import { MAKE_PLAN, type Tool } from '../protocol/tool.js';
import type { Run } from './run/run.js';
import type { Scope } from './run/scope.js';
import type { LoopOptions } from './tool-loop.js';

const INSTRUCTIONS =
  'You are a helpful assistant. Answer in Markdown, in the language of the user. ' +
  'If tools are offered, use them for facts and actions that need them, and never invent their results.';

const NO_TOOLS =
  'This request seems to need tools, and none is available. Say so plainly, and help as far as you can without them.';

/** The request's own instructions and what hooks have added. They bind whoever answers, plans or judges. */
export function callerNotes({ request, enrichment }: Run): string {
  const added =
    Object.keys(enrichment).length > 0 && `Context from the application:\n${JSON.stringify(enrichment)}`;
  return [request.settings.instructions, added].filter(Boolean).join('\n\n');
}

/**
 * How to prompt a model for an answer. The run's output schema binds only the scope whose text is the answer.
 * `lacksTools` says that the request seems to need tools, and has none.
 */
export function answerOptions(
  { run, streams, agent }: Scope,
  lacksTools = false,
): Pick<LoopOptions, 'instructions' | 'suffix' | 'responseSchema'> {
  const responseSchema = streams ? run.request.settings.outputSchema : undefined;
  const notes = [
    callerNotes(run),
    lacksTools && NO_TOOLS,
    responseSchema &&
      `Your final answer must be JSON alone, matching this JSON Schema:\n${JSON.stringify(responseSchema)}`,
  ];
  return {
    instructions: agent?.instructions ?? INSTRUCTIONS,
    suffix: notes.filter(Boolean).join('\n\n') || undefined,
    responseSchema,
  };
}

const planTools = new WeakMap<Config, Tool>();

/** The reserved tool with which the answering model sends a request to the planner. */
export function makePlanTool(config: Config): Tool {
  const known = planTools.get(config);
  if (known) return known;
  const examples = config.intent.fewShotExamples.map(
    ({ input, complexity }) =>
      `\n${complexity === 'complex' ? 'Plan' : 'Do not plan'} for: ${JSON.stringify(input)}`,
  );
  const descriptor = toolDescriptorSchema.parse({
    kind: 'tool',
    name: MAKE_PLAN,
    description: `Hands the request to a planner. Use it only for work of many steps, or steps that can run in parallel; otherwise call tools yourself.${examples.join('')}`,
    inputSchema: {
      type: 'object',
      properties: { goal: { type: 'string', description: 'What the plan must achieve' } },
    },
  });
  const tool = { descriptor, execute: () => 'The request was handed to the planner.' };
  planTools.set(config, tool);
  return tool;
}
