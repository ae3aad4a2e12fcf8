import { GanglionError } from '../../protocol/errors.js';
import { type Capability, type Frame, PROTOCOL_VERSION } from '../../protocol/frames.js';
import { type Identity, refusalOf } from '../../protocol/identity.js';
import { encodePayload } from '../../protocol/tasks.js';

/** The refusal of a node that has `gateway.maxNeurons` of `what`. */
export function nodeIsFull(limit: number, what: string): GanglionError {
  return new GanglionError(
    'OVERLOADED',
    `This node has ${limit} ${what} already. Try again later, add a node, or raise gateway.maxNeurons.`,
  );
}

/**
 * The capabilities of a registration that take effect. One that the token may not serve refuses
 * the whole registration; one that an admin has revoked is left out.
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
    if (refusal) throw new GanglionError('FORBIDDEN', `The token may not serve ${type}: ${refusal}.`);
    if (seen.has(type))
      throw new GanglionError('INVALID_FRAME', `capabilities lists ${type} twice.`, {
        details: { field: `capabilities.${seen.size}.type` },
      });
    seen.add(type);
  }
  const admitted = capabilities.filter(({ type }) => !revoked.has(type));
  if (admitted.length > 0) return admitted;
  throw new GanglionError(
    'FORBIDDEN',
    `An admin has revoked ${[...seen].join(', ')}. Ask for it to be restored.`,
  );
}
