/** What the holder of a confined token may decide. The session's owner checks it, so it holds whichever node was asked. */
import { z } from 'zod';
import type { Services } from '../../agent/run/services.js';
import { calleeOf } from '../../plans/graph.js';
import type { StreamChunk } from '../../protocol/chunks.js';
import { GanglionError } from '../../protocol/errors.js';
import type { RunSettings } from '../../protocol/request.js';
import type { Decision } from '../../protocol/session-wire.js';
import { parseOrThrow } from '../../protocol/validation.js';
import { missingScope, scopesOf, ToolGate } from '../../tools/gate.js';

/** A question as it was recorded, with the settings of its run. */
interface Asked {
  id: string;
  chunk: StreamChunk;
  labels: Record<string, string | undefined>;
  settings: RunSettings;
}

export function isForHandlerHere({ id, chunk }: Asked, { approvals }: Services): boolean {
  return approvals.isForHandler(id, chunk.type === 'plan-preview' ? 'plan' : 'call');
}

/**
 * A handler always decides, since a throw or a timeout is a no. So its question is never the token's,
 * even once the run has moved to a node that has no handler. @throws `FORBIDDEN` unless the token may decide this.
 */
export function checkConsent(asked: Asked, { approved }: Decision, held: string[], services: Services): void {
  if (asked.labels.askedOf === 'handler' || isForHandlerHere(asked, services))
    throw new GanglionError(
      'FORBIDDEN',
      "This question is for the service's own handler to decide. Wait for its answer, or cancel the request.",
    );
  const missing = approved ? missingScope(scopesNeeded(asked, services), held) : undefined;
  if (missing !== undefined)
    throw new GanglionError(
      'FORBIDDEN',
      `To approve this needs the scope "${missing}", which the token lacks. Reject it, or use a token that has the scope.`,
    );
}

/** Those that it needed when it was asked, and any that a deploy has added since. */
function scopesNeeded(
  { chunk, labels, settings }: Asked,
  { toolSources, config, registry }: Services,
): string[] {
  const recorded =
    labels.scopes &&
    parseOrThrow(z.array(z.string()), JSON.parse(labels.scopes), 'STORE_CORRUPT', 'scopes of a question');
  const gate = new ToolGate(toolSources, config, settings);
  const present = calleesIn(chunk).flatMap((name) => {
    const descriptor =
      gate.find(name)?.descriptor ?? registry.list('agent').find((agent) => agent.name === name);
    // Release 0.1 recorded none, and the neuron that serves a tool may be away.
    return descriptor ? scopesOf(descriptor) : recorded ? [] : ['write'];
  });
  return [...(recorded || []), ...present];
}

function calleesIn(chunk: StreamChunk): string[] {
  if (chunk.type === 'approval-request') return [chunk.request.tool];
  return chunk.type === 'plan-preview' ? chunk.plan.steps.flatMap((step) => calleeOf(step) ?? []) : [];
}
