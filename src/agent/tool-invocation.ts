import { z } from 'zod';
import { GanglionError, messageOf } from '../protocol/errors.js';
import { type ContentPart, contentPartSchema } from '../protocol/messages.js';
import { type Tool, ToolContent, type ToolContext } from '../protocol/tool.js';
import { parseOrThrow } from '../protocol/validation.js';
import { problemsIn } from '../tools/schema-checks.js';
import { resultOf } from '../util/generators.js';
import { ownerKeyOf } from '../util/turns.js';
import { withTimeout } from '../util/waiting.js';
import { originOf, type Scope } from './run/scope.js';
import { taskIdOf } from './run/tasks.js';

/** Runs a tool that has passed the gate, within its time limit. @returns its result as text, and any images or files. */
export async function invokeTool(
  scope: Scope,
  key: string,
  callId: string,
  tool: Tool,
  input: Record<string, unknown>,
): Promise<{ text: string; media: ContentPart[] }> {
  const { name, timeout, idempotent, outputSchema } = tool.descriptor;
  const execute = async (signal: AbortSignal) => {
    const context = contextFor(scope, key, callId, name, signal);
    return resultOf(await tool.execute(input, context), context);
  };
  const doubt = idempotent ? '' : ' It may still have taken effect.';
  const onTimeout = () =>
    new GanglionError('TOOL_TIMEOUT', `${name} did not finish within ${timeout} ms.${doubt}`);
  // An agent may wait for a person, so it keeps its own time.
  const result = await (tool.isAgent
    ? execute(scope.signal)
    : withTimeout(execute, {
        ms: timeout,
        parent: scope.signal,
        onTimeout,
        clock: scope.run.services.clock,
      }));

  if (result instanceof ToolContent) {
    const parts = parseOrThrow(
      z.array(contentPartSchema),
      result.parts,
      'TOOL_INVALID_OUTPUT',
      `result of ${name}`,
    );
    const texts = parts.flatMap((part) => (part.type === 'text' ? part.text : []));
    return { text: texts.join('\n'), media: parts.filter(({ type }) => type !== 'text') };
  }
  const owner = ownerKeyOf(scope.run.request.settings.principal);
  const problems = outputSchema ? await problemsIn(result, outputSchema, owner) : [];
  if (problems.length > 0) {
    throw new GanglionError(
      'TOOL_INVALID_OUTPUT',
      `${name} ran, but its result breaks its schema: ${problems.join('; ')}.`,
    );
  }
  try {
    return { text: typeof result === 'string' ? result : jsonOf(result), media: [] };
  } catch (error) {
    throw new GanglionError(
      'TOOL_INVALID_OUTPUT',
      `${name} ran, but its result is not JSON: ${messageOf(error)}`,
    );
  }
}

/** JSON would show a map, a set, an error or a stream as `{}`. A replacer is slow, so only that sign calls for one. */
function jsonOf(result: unknown): string {
  const json = JSON.stringify(result) ?? '';
  if (!json.includes('{}')) return json;
  return JSON.stringify(result, (_, value: unknown) => {
    if (value instanceof Map) return Object.fromEntries(value);
    if (value instanceof Set) return [...value];
    if (value instanceof ReadableStream || value instanceof Response)
      throw new Error('It holds a stream. Read that in the tool, and return its text.');
    return value instanceof Error ? { error: value.message, ...value } : value;
  });
}

function contextFor(
  scope: Scope,
  key: string,
  callId: string,
  tool: string,
  signal: AbortSignal,
): ToolContext {
  const { run } = scope;
  const { sessionId, requestId, traceId } = run.request;
  return {
    signal,
    abortSignal: signal,
    key,
    idempotencyKey: taskIdOf(run.id, key),
    callId,
    sessionId,
    requestId,
    traceId,
    get traceparent() {
      return run.services.events.traceparentOf({ runId: run.id, traceId, span: key });
    },
    principal: run.principal,
    log: run.log,
    progress: (update) =>
      run.stream.push({
        ...update,
        ...originOf(scope),
        type: 'progress',
        phase: run.phase,
        message: update.message ?? '',
        callId,
        tool,
      }),
    addArtifact(artifact) {
      // A tool that was given up on may still be running, and must not change an output that is out.
      if (!run.ended) run.addArtifact(artifact, key);
    },
  };
}
