import { z } from 'zod';
import { callerNotes } from '../agent/answer.js';
import { askForJson, withoutNulls } from '../agent/model/json-call.js';
import { systemPromptFor } from '../agent/prompt/guidance.js';
import { offerFor } from '../agent/prompt/offer.js';
import { conversationFor } from '../agent/prompt/window.js';
import { type Scope, scopeOf } from '../agent/run/scope.js';
import { gateOf } from '../agent/tool-loop.js';
import { visionFor } from '../agent/vision.js';
import { brief } from '../context/briefs.js';
import { keys } from '../context/run-steps.js';
import { textOf } from '../protocol/messages.js';
import { type Plan, plannedStepSchema } from '../protocol/plan.js';
import { checkTyped } from '../protocol/standard-schema.js';
import { isRecord } from '../protocol/validation.js';
import { describeRevisions } from './report.js';
import type { PipelineRun } from './state.js';

const MAX_PLANS = 3;

const INSTRUCTIONS = `You plan how to fulfil the user's latest request. Reply with JSON alone:
{"plans":[{"steps":[...]}]}
Give one plan, or up to ${MAX_PLANS} with the best first. Every step has a unique "id" (ASCII letters, digits, _ and -), a "description" in plain words for the user, and "dependsOn", the ids that must finish before it. Steps that do not depend on each other run at the same time. A step is one of:
- {"kind":"tool","tool":"<name>","input":{...}}
- {"kind":"agent","agent":"<name>","task":"<the whole task>"}
- {"kind":"answer","prompt":"<what to write>"}, which has a model write text from earlier results
In "input", "task" and "prompt", {{id}} stands for that step's result, and {{id.field}} for a part of a JSON result. End with an answer step that replies to the user. Use only the tools and agents listed, and as few steps as will do.`;

/** Keys that a step does not have are dropped, so these would cost it its order or its arguments. */
const SYNONYMS = new Map([
  ['depends_on', 'dependsOn'],
  ['dependencies', 'dependsOn'],
  ['args', 'input'],
  ['arguments', 'input'],
  ['inputs', 'input'],
  ['params', 'input'],
  ['parameters', 'input'],
]);

const oneSchema = z.object({ steps: z.array(z.preprocess(tidied, plannedStepSchema)).min(1) });
const rankedSchema = z.object({ plans: z.array(oneSchema).min(1) });

/** Asks a model for plans, best first. @returns none if its JSON is still malformed after one repair. */
export async function askForPlans(run: PipelineRun, feedback: string | undefined): Promise<Plan[]> {
  const scope = scopeOf(run, keys.planner(run.planning.plannerCalls++));
  const query = textOf(run.request.message);
  const prompt = async () => ({
    ...(await systemPromptFor(scope, {
      base: INSTRUCTIONS,
      query,
      ruleScopes: ['safety', 'precheck', 'planning'],
      withSkills: true,
      suffix: callerNotes(run),
    })),
    messages: [
      ...(await conversationFor(scope)),
      brief(await catalogue(scope, query), run.planning.earlierWork, feedback, describeRevisions(run)),
    ],
    tools: [],
  });
  const capability = visionFor(run, [...run.conversation.history, run.request.message]) ?? 'planning';
  const checked = await askForJson(
    scope,
    { key: scope.thread, purpose: 'plan', capability, prompt },
    (value) => checkTyped(rankedSchema, asRanked(value)),
  );
  if (checked.ok) return checked.value.plans.slice(0, MAX_PLANS);
  run.emit('warning', {
    message: 'The planner gave no usable plan, so the model answers with tools instead.',
    problems: checked.problems,
  });
  return [];
}

/** Takes a lone plan or a bare list of steps as a ranking of one, and drops runners-up that are malformed. */
function asRanked(value: unknown): unknown {
  if (Array.isArray(value)) return { plans: [{ steps: value }] };
  if (!isRecord(value)) return value;
  if (!Array.isArray(value.plans)) return 'steps' in value ? { plans: [value] } : value;
  return { plans: value.plans.filter((plan, rank) => rank === 0 || oneSchema.safeParse(plan).success) };
}

/** Mends what models often write in a step, where the meaning is plain: synonyms, nulls and numbers for ids. */
function tidied(given: unknown): unknown {
  if (!isRecord(given)) return given;
  const step = withoutNulls(given);
  for (const [synonym, key] of SYNONYMS) if (synonym in step) step[key] ??= step[synonym];
  const asId = (id: unknown) => (typeof id === 'number' ? String(id) : id);
  return { ...step, id: asId(step.id), dependsOn: [step.dependsOn ?? []].flat().map(asId) };
}

async function catalogue(scope: Scope, query: string): Promise<string> {
  const gate = gateOf(scope);
  const entries = (await offerFor(scope, gate, query))
    .tools()
    .map(({ name, description, inputSchema, sideEffect }) =>
      JSON.stringify(
        gate.find(name)?.isAgent
          ? { agent: name, description }
          : { tool: name, description, sideEffect, inputSchema },
      ),
    );
  return `Plan with these:\n${entries.join('\n')}`;
}
