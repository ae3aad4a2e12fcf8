import { GanglionError, messageOf } from '../../protocol/errors.js';
import { validatorFor } from '../../protocol/json-schema.js';
import type { Tool, ToolContext } from '../../protocol/tool.js';
import { withTimeout } from '../../protocol/waiting.js';
import { originOf, type Scope } from '../run/scope.js';

/** Runs a tool that has passed the gate, within its time limit. @returns its result as text. */
export async function invokeTool(
  scope: Scope,
  key: string,
  callId: string,
  tool: Tool,
  input: Record<string, unknown>,
): Promise<string> {
  const { name, timeout, idempotent, outputSchema } = tool.descriptor;
  const execute = (signal: AbortSignal) => tool.execute(input, contextFor(scope, key, callId, name, signal));
  const doubt = idempotent ? '' : ' It may still have taken effect.';
  const onTimeout = () =>
    new GanglionError('TOOL_TIMEOUT', `${name} did not finish within ${timeout} ms.${doubt}`);
  // An agent may wait for a person, so it keeps its own time.
  const result = await (tool.isAgent
    ? execute(scope.signal)
    : withTimeout(execute, { ms: timeout, parent: scope.signal, onTimeout }));

  const problems = outputSchema ? (await validatorFor(outputSchema))(result) : [];
  if (problems.length > 0) {
    throw new GanglionError(
      'TOOL_INVALID_OUTPUT',
      `${name} ran, but its result breaks its schema: ${problems.join('; ')}.`,
    );
  }
  try {
    return typeof result === 'string' ? result : (JSON.stringify(result) ?? '');
  } catch (error) {
    throw new GanglionError(
      'TOOL_INVALID_OUTPUT',
      `${name} ran, but its result is not JSON: ${messageOf(error)}`,
    );
  }
}

function contextFor(
  scope: Scope,
  key: string,
  callId: string,
  tool: string,
  signal: AbortSignal,
): ToolContext {
  const { run } = scope;
  const { sessionId, requestId, traceId, settings } = run.request;
  return {
    signal,
    abortSignal: signal,
    key,
    idempotencyKey: `${run.id}/${key}`,
    callId,
    sessionId,
    requestId,
    traceId,
    get traceparent() {
      return run.services.events.traceparentOf({ runId: run.id, traceId, span: key });
    },
    principal: settings.principal ?? {},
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
