import { GanglionError } from '../../protocol/errors.js';
import { type Capability, type Frame, PROTOCOL_VERSION } from '../../protocol/frames.js';
import { type Identity, refusalOf } from '../../protocol/identity.js';
import { sizeOf } from '../../protocol/json-limits.js';
import { encodePayload } from '../../protocol/tasks.js';
import { excerptOf } from '../../protocol/text.js';

const MAX_DESCRIPTION_LENGTH = 8_000;
const MAX_SCHEMA_BYTES = 256 * 1024;
/** What a capability costs a node beyond its own data, and what one value costs beyond its text. */
const CAPABILITY_BYTES = 1024;
const VALUE_BYTES = 16;

/**
 * The capabilities of a registration that take effect. One that the token may not serve refuses
 * the whole registration; one that an admin has revoked is left out. A long description is cut.
 */
export function admit(
  identity: Identity,
  frame: Frame<'register'>,
  revoked: Map<string, string>,
): Capability[] {
  const { capabilities, protocolVersion = PROTOCOL_VERSION } = frame;
  if (protocolVersion.split('.')[0] !== PROTOCOL_VERSION) {
    throw new GanglionError(
      'INVALID_FRAME',
      `This gateway speaks protocolVersion ${PROTOCOL_VERSION} only. Upgrade it.`,
      { details: { field: 'protocolVersion' } },
    );
  }
  encodePayload(capabilities, 'The list of capabilities');
  const seen = new Set<string>();
  for (const capability of capabilities) {
    const { type } = capability;
    const refusal = refusalOf(identity, capability);
    if (refusal)
      throw new GanglionError(
        'FORBIDDEN',
        `The token may not serve ${type}: ${excerptOf(refusal, 0, 1_000)}.`,
      );
    if (seen.has(type))
      throw new GanglionError('INVALID_FRAME', `capabilities lists ${type} twice.`, {
        details: { field: `capabilities.${seen.size}.type` },
      });
    checkSchemas(capability, seen.size);
    seen.add(type);
  }
  const admitted = capabilities.filter(({ type }) => !revoked.has(type));
  if (admitted.length > 0) return admitted.map(withShortDescription);
  throw new GanglionError(
    'FORBIDDEN',
    `An admin has revoked ${excerptOf([...seen].join(', '), 0, 1_000)}. Ask for it to be restored.`,
  );
}

/** About how much memory a registration takes. Its length as JSON would not do, since `{}` is short but not small. */
export function bytesOf(neuronId: string, capabilities: Capability[]): number {
  const { characters, values } = sizeOf([neuronId, capabilities], Number.POSITIVE_INFINITY);
  return characters + values * VALUE_BYTES + capabilities.length * CAPABILITY_BYTES;
}

export function withShortDescription(capability: Capability): Capability {
  const { description = '' } = capability;
  if (description.length <= MAX_DESCRIPTION_LENGTH) return capability;
  // A copy, since a slice would keep the whole text in memory.
  return {
    ...capability,
    description: structuredClone(excerptOf(description, 0, MAX_DESCRIPTION_LENGTH - 1)),
  };
}

function checkSchemas(capability: Capability, index: number): void {
  for (const name of ['inputSchema', 'outputSchema'] as const) {
    const bytes = Buffer.byteLength(JSON.stringify(capability[name] ?? {}));
    if (bytes <= MAX_SCHEMA_BYTES) continue;
    throw new GanglionError(
      'PAYLOAD_TOO_LARGE',
      `The ${name} of ${capability.type} is ${bytes} bytes as JSON, above the limit of ${MAX_SCHEMA_BYTES}. Make it smaller.`,
      { details: { field: `capabilities.${index}.${name}` } },
    );
  }
}
