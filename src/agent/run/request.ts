import { type ErrorInfo, GanglionError, messageOf } from '../../protocol/errors.js';
import { randomId } from '../../protocol/ids.js';
import type { JsonSchema } from '../../protocol/json-schema.js';
import type { UserMessage } from '../../protocol/messages.js';
import type { EngineOutput } from '../../protocol/output.js';
import {
  type ExecutionContext,
  executionContextSchema,
  type InputEnvelope,
  parseInput,
  type RunSettings,
  toUserMessage,
} from '../../protocol/request.js';
import { checkSchemaSize } from '../../protocol/schemas/size.js';
import type { SessionOwner } from '../../protocol/session-wire.js';
import type { TypedSchema } from '../../protocol/standard-schema.js';
import { parseOrThrow } from '../../protocol/validation.js';
import { describeSchema, isTyped } from '../../tools/schemas.js';
import { copyOf } from '../../util/plain-data.js';

export type RunIds = Pick<EngineOutput, 'sessionId' | 'requestId' | 'traceId' | 'deliveryMode'>;

/** A request as the caller made it, checked, with its missing ids filled in. */
export interface RunRequest extends RunIds {
  /** The caller gave no `sessionId`. */
  anonymous: boolean;
  /** Whose session the caller says that it is. */
  owner?: SessionOwner;
  input: InputEnvelope;
  message: UserMessage;
  settings: RunSettings;
  signal?: AbortSignal;
  /** The zod schema that `settings.outputSchema` describes, if the caller gave one. */
  typedOutput?: TypedSchema;
}

export function idsOf(
  context: ExecutionContext | undefined,
  deliveryMode: RunIds['deliveryMode'],
  newId = randomId,
): RunIds {
  const inherited = /^\w\w-([0-9a-f]{32})-/.exec(String(context?.traceparent))?.[1];
  const {
    sessionId = newId(),
    requestId = newId(),
    traceId = inherited ?? newId().replaceAll('-', ''),
  } = context ?? {};
  return { sessionId, requestId, traceId, deliveryMode };
}

export function parseRequest(
  given: string | InputEnvelope,
  context: ExecutionContext | undefined,
  ids: RunIds,
): RunRequest {
  const { sessionId, requestId, owner, signal, outputSchema, ...settings } = parseOrThrow(
    executionContextSchema,
    context ?? {},
    'INVALID_INPUT',
    'context',
  );
  const input = parseInput(given);
  const typedOutput = outputSchema && isTyped(outputSchema) ? outputSchema : undefined;
  return {
    ...ids,
    anonymous: sessionId === undefined,
    owner,
    input,
    message: toUserMessage(input),
    settings: {
      ...settings,
      ...(settings.principal && { principal: copyOf(settings.principal) }),
      traceId: ids.traceId,
      outputSchema: outputSchema && describeOutput(outputSchema),
    },
    typedOutput,
    signal,
  };
}

/** Whose a session is that this request begins. */
export function founderOf({ owner, settings }: RunRequest): SessionOwner & { confined?: boolean } {
  const { userId = settings.principal?.userId, orgId = settings.principal?.orgId } = owner ?? {};
  return { userId, orgId, confined: settings.confined || undefined };
}

/** A recorded message as the input that it was made from. */
export function contentOf({ content }: UserMessage): InputEnvelope['content'] {
  const [first] = content;
  return content.length === 1 && first?.type === 'text' ? first.text : content;
}

function describeOutput(schema: TypedSchema | JsonSchema): JsonSchema {
  try {
    const described = describeSchema(schema);
    checkSchemaSize(described);
    return described;
  } catch (cause) {
    throw new GanglionError('INVALID_INPUT', `outputSchema cannot be used: ${messageOf(cause)}`, { cause });
  }
}

/** The output of a request that failed before it could do anything. */
export function failedOutput(
  { sessionId, requestId, traceId, deliveryMode }: RunIds,
  error: ErrorInfo,
): EngineOutput {
  return {
    type: 'text',
    content: error.userMessage,
    status: 'failed',
    steps: [],
    metadata: { toolCalls: [], durationMs: 0, tokenUsage: { input: 0, output: 0, total: 0 }, cost: 0 },
    error,
    sessionId,
    requestId,
    traceId,
    deliveryMode,
  };
}
