import { z } from 'zod';
import { forgottenSchema, userSchema } from '../../actors/forget.js';
import type { NeuronEntry } from '../../actors/neurons/directory.js';
import { capabilityTypeSchema } from '../../protocol/frames.js';
import { section } from '../../protocol/validation.js';
import { type Call, route } from '../route.js';
import { checkWithin, narrowed } from './reach.js';

const ok = z.object({ ok: z.literal(true) });

/** A token is known to be an organisation's by its signature, or by the neuron that has registered with it. */
function checkToken({ node, identity }: Call, given: string): Promise<void> {
  return checkWithin(identity, 'that token', async (orgId) => {
    if (
      node.gateway.directory
        .entries()
        .some(({ tokenId, owner }) => tokenId === given && owner.orgId === orgId)
    )
      return true;
    const holder = await node.tokens.identify(given).catch(() => undefined);
    return holder?.orgId === orgId && !holder.service;
  });
}

/** An organisation is shown its own neurons, and the operator's that serve everyone. */
function isShownTo(orgId: string | undefined, { owner, capabilities }: NeuronEntry): boolean {
  if (orgId === undefined || owner.orgId === orgId) return true;
  const isOperators = owner.orgId === undefined && owner.userId === undefined;
  return isOperators && capabilities.every(({ audience }) => audience === 'any');
}

function checkCapability({ identity }: Call, type: string): Promise<void> {
  return checkWithin(
    identity,
    `"${type}"`,
    (orgId) => type.startsWith('org/') && type.split('/')[1] === orgId,
  );
}

export const adminRoutes = [
  route({
    method: 'GET',
    url: '/v1/neurons',
    summary: 'Lists the neurons connected to any node',
    use: 'admin',
    response: z.object({ neurons: z.array(z.looseObject({ neuronId: z.string() })) }),
    handle: async ({ node, identity }) => ({
      neurons: node.gateway.directory.list((entry) => isShownTo(identity.orgId, entry)),
    }),
  }),
  route({
    method: 'POST',
    url: '/v1/tokens/revoke',
    summary: 'Revokes a token, given whole or by its id',
    use: 'admin',
    body: section({ token: z.string().min(1).max(16_384) }),
    response: z.object({ tokenId: z.string() }),
    async handle(call) {
      await checkToken(call, call.body.token);
      return { tokenId: await call.node.tokens.revoke(call.body.token) };
    },
  }),
  route({
    method: 'POST',
    url: '/v1/capabilities/revoke',
    summary: 'Takes a capability away from every neuron',
    use: 'admin',
    body: section({ type: capabilityTypeSchema, reason: z.string().max(1_000).optional() }),
    response: ok,
    async handle(call) {
      await checkCapability(call, call.body.type);
      await call.node.revocations.revokeCapability(call.body.type, call.body.reason);
      return { ok: true };
    },
  }),
  route({
    method: 'POST',
    url: '/v1/capabilities/restore',
    summary: 'Lets neurons register a revoked capability again',
    use: 'admin',
    body: section({ type: capabilityTypeSchema }),
    response: ok,
    async handle(call) {
      await checkCapability(call, call.body.type);
      await call.node.revocations.restoreCapability(call.body.type);
      return { ok: true };
    },
  }),
  route({
    method: 'POST',
    url: '/v1/users/forget',
    summary: "Revokes a user's tokens, and erases all that is stored of them",
    use: 'admin',
    body: userSchema,
    response: forgottenSchema,
    handle: ({ node, identity, body }) =>
      node.eraser.forget({ ...body, orgId: narrowed(identity, body).orgId }),
  }),
];
