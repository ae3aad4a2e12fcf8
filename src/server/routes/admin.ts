import { z } from 'zod';
import { capabilityTypeSchema } from '../../protocol/frames.js';
import { section } from '../../protocol/validation.js';
import { route } from '../route.js';

const ok = z.object({ ok: z.literal(true) });

export const adminRoutes = [
  route({
    method: 'GET',
    url: '/v1/neurons',
    summary: 'Lists the neurons connected to any node',
    use: 'admin',
    response: z.object({ neurons: z.array(z.looseObject({ neuronId: z.string() })) }),
    handle: async ({ node }) => ({ neurons: node.gateway.directory.list() }),
  }),
  route({
    method: 'POST',
    url: '/v1/tokens/revoke',
    summary: 'Revokes a token, given whole or by its id',
    use: 'admin',
    body: section({ token: z.string().min(1) }),
    response: z.object({ tokenId: z.string() }),
    handle: async ({ node, body }) => ({ tokenId: await node.tokens.revoke(body.token) }),
  }),
  route({
    method: 'POST',
    url: '/v1/capabilities/revoke',
    summary: 'Takes a capability away from every neuron',
    use: 'admin',
    body: section({ type: capabilityTypeSchema, reason: z.string().max(1_000).optional() }),
    response: ok,
    handle: ({ node, body }) =>
      node.revocations.revokeCapability(body.type, body.reason).then(() => ({ ok: true })),
  }),
  route({
    method: 'POST',
    url: '/v1/capabilities/restore',
    summary: 'Lets neurons register a revoked capability again',
    use: 'admin',
    body: section({ type: capabilityTypeSchema }),
    response: ok,
    handle: ({ node, body }) => node.revocations.restoreCapability(body.type).then(() => ({ ok: true })),
  }),
];
