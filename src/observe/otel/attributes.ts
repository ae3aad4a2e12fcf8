import type { Attributes, AttributeValue } from '@opentelemetry/api';
import type { EngineEvent } from '../../protocol/events.js';
import { startOf } from '../../protocol/text.js';
import { isRecord } from '../../protocol/validation.js';

const MAX_VALUE_LENGTH = 2_000;

/** The names of our families, and of the AI SDK's providers, that the GenAI conventions spell differently. */
const PROVIDER_NAMES = new Map<unknown, string>([
  ['gemini', 'gcp.gemini'],
  ['google', 'gcp.gemini'],
  ['vertex', 'gcp.vertex_ai'],
  ['azure', 'azure.ai.openai'],
  ['amazon-bedrock', 'aws.bedrock'],
  ['bedrock', 'aws.bedrock'],
  ['mistral', 'mistral_ai'],
  ['xai', 'x_ai'],
]);

export interface SpanDescription {
  name: string;
  attributes: Attributes;
}

// Names follow the OpenTelemetry GenAI conventions. What they have no name for is under `ganglion.`.

export const describeRun = ({ sessionId, requestId, traceId, runId }: EngineEvent): SpanDescription => ({
  name: 'invoke_agent ganglion',
  attributes: {
    'gen_ai.operation.name': 'invoke_agent',
    'gen_ai.agent.name': 'ganglion',
    'gen_ai.conversation.id': sessionId,
    'ganglion.request.id': requestId,
    'ganglion.trace.id': traceId,
    'ganglion.run.id': runId,
  },
});

export const describePhase = ({ phase }: EngineEvent): SpanDescription => ({
  name: `phase ${phase}`,
  attributes: { 'ganglion.phase': phase },
});

export const describeStep = ({ stepId, payload }: EngineEvent): SpanDescription => ({
  name: `step ${payload.kind}`,
  attributes: flatten({ 'ganglion.step.id': stepId, 'ganglion.step.kind': payload.kind }),
});

export const describeModelCall = ({ sessionId, payload }: EngineEvent): SpanDescription => ({
  name: `chat ${payload.model}`,
  attributes: flatten({
    'gen_ai.operation.name': 'chat',
    'gen_ai.provider.name': PROVIDER_NAMES.get(payload.provider) ?? payload.provider,
    'gen_ai.request.model': payload.model,
    'gen_ai.request.max_tokens': payload.maxOutputTokens,
    'gen_ai.request.temperature': payload.temperature,
    'gen_ai.conversation.id': sessionId,
    'ganglion.provider': payload.provider,
    'ganglion.purpose': payload.purpose,
  }),
});

/** What an attempt's audit record adds to the span of its call. */
export const auditedOf = ({ payload }: EngineEvent): Attributes =>
  flatten({
    'gen_ai.provider.name': PROVIDER_NAMES.get(payload.vendor) ?? payload.vendor,
    'gen_ai.response.id': payload.response_id,
    'gen_ai.response.model': payload.response_model,
  });

export const describeToolCall = ({ payload }: EngineEvent): SpanDescription => ({
  name: `execute_tool ${payload.tool}`,
  attributes: flatten({
    'gen_ai.operation.name': 'execute_tool',
    'gen_ai.tool.name': payload.tool,
    'gen_ai.tool.call.id': payload.callId,
  }),
});

export const describeAgent = ({ agent, sessionId }: EngineEvent): SpanDescription => ({
  name: `invoke_agent ${agent}`,
  attributes: {
    'gen_ai.operation.name': 'invoke_agent',
    'gen_ai.agent.name': agent,
    'gen_ai.conversation.id': sessionId,
  },
});

/** What the event that ends a span adds to it. */
export function resultOf({ payload: { usage, finishReason, status } }: EngineEvent): Attributes {
  const tokens = isRecord(usage) ? usage : {};
  return {
    ...flatten({
      'gen_ai.usage.input_tokens': tokens.input,
      'gen_ai.usage.output_tokens': tokens.output,
      'gen_ai.usage.cache_read.input_tokens': tokens.cacheRead,
      'gen_ai.usage.cache_creation.input_tokens': tokens.cacheWrite,
      'gen_ai.usage.reasoning.output_tokens': tokens.reasoning,
      'ganglion.status': status,
    }),
    ...(typeof finishReason === 'string' && { 'gen_ai.response.finish_reasons': [finishReason] }),
  };
}

/** Attributes hold no objects, so those become JSON. */
export function flatten(fields: Record<string, unknown>): Attributes {
  const shortened = (text: string | undefined) => text && startOf(text, MAX_VALUE_LENGTH);
  const flat = (value: unknown): AttributeValue | undefined =>
    typeof value === 'number' || typeof value === 'boolean'
      ? value
      : shortened(typeof value === 'string' ? value : JSON.stringify(value));
  return Object.fromEntries(
    Object.entries(fields).flatMap(([name, value]) => (value === undefined ? [] : [[name, flat(value)]])),
  );
}
