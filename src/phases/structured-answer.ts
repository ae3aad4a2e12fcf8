import { answerOptions } from '../agent/answer.js';
import { type JsonCheck, parseJsonReply, repairRequest } from '../agent/model/json-call.js';
import { callModel } from '../agent/model/model-call.js';
import { cutBy } from '../agent/model/unfinished.js';
import { fitToWindow } from '../agent/prompt/window.js';
import { scopeOf } from '../agent/run/scope.js';
import { leadOf } from '../agent/sub-agents.js';
import { visionFor } from '../agent/vision.js';
import { keys, NOTE } from '../context/run-steps.js';
import type { PipelineRun } from '../plans/state.js';
import { GanglionError, messageOf } from '../protocol/errors.js';
import type { JsonSchema } from '../protocol/json-schema.js';
import { type Message, textOf } from '../protocol/messages.js';
import { type Checked, checkTyped } from '../protocol/standard-schema.js';
import { problemsIn } from '../tools/schema-checks.js';
import { ownerKeyOf } from '../util/turns.js';

/** Parses the answer against the request's output schema, with one attempt at repair. @throws if it still does not fit. */
export async function settleStructuredAnswer(run: PipelineRun): Promise<void> {
  const { answer } = run.planning;
  const { outputSchema } = run.request.settings;
  if (!answer || !outputSchema) return;
  const check = checkFor(run, outputSchema);
  let checked = await parseJsonReply(answer.text, check);
  if (!checked.ok) {
    const scope = { ...scopeOf(run, keys.structure(run.round)), streams: true, agent: leadOf(run) };
    const { instructions, suffix } = answerOptions(scope);
    const said: Message = { role: 'assistant', content: [{ type: 'text', text: answer.text }] };
    // With the tools' results in sight, the model need not invent what its answer left out.
    const before = (!run.planning.isPlanned && run.transcript) || [run.request.message, said];
    const request = repairRequest(checked.problems);
    const messages = [...before, request];
    const capability = visionFor(run, messages);
    const { tools = [], ...system } = (!run.planning.isPlanned && run.preamble) || {
      system: `${instructions}\n\n${suffix}`,
    };
    const prompt = () => {
      // The history holds the first attempt, and none of its text that an output policy has not passed.
      if (!run.planning.isPlanned && run.round === 1 && !run.recorded?.request.held)
        run.steps.set(NOTE, scope.thread, [textOf(request)]);
      const withheldTools = tools.length > 0 ? tools : undefined;
      return { ...system, messages, tools: [], withheldTools, responseSchema: outputSchema };
    };
    if (run.stream.text) run.stream.push({ type: 'reset', reason: 'retry' });
    const reply = await callModel(scope, {
      key: scope.thread,
      purpose: 'repair',
      capability,
      prompt,
      fit: fitToWindow,
    });
    answer.text = textOf(reply.message);
    answer.cutBy = cutBy(reply);
    checked = await parseJsonReply(answer.text, check);
  }
  if (!checked.ok) {
    const cut = answer.cutBy && `The answer was cut short by ${answer.cutBy}.`;
    throw new GanglionError(
      'INVALID_OUTPUT',
      `The answer does not match outputSchema: ${checked.problems.join('; ')}.${cut ? ` ${cut}` : ''}`,
      { userMessage: cut && `${cut} Try asking for less, or in another way.` },
    );
  }
  answer.text = checked.value.json;
  run.structured = { value: checked.value.value };
}

/** Keeps the JSON as the model wrote it beside the parsed value, which a zod transform may have changed. */
function checkFor(
  { request: { typedOutput, settings } }: PipelineRun,
  schema: JsonSchema,
): JsonCheck<{ json: string; value: unknown }> {
  return async (raw) => {
    const json = JSON.stringify(raw);
    if (typedOutput) {
      // A transform such as JSON.parse or new URL refuses a value by throwing.
      const checked = await checkTyped(typedOutput, raw).catch(
        (error: unknown): Checked<never> => ({ ok: false, problems: [messageOf(error)] }),
      );
      return checked.ok ? { ok: true, value: { json, value: checked.value } } : checked;
    }
    const problems = await problemsIn(raw, schema, ownerKeyOf(settings.principal));
    return problems.length === 0 ? { ok: true, value: { json, value: raw } } : { ok: false, problems };
  };
}
