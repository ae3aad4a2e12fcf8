import { once } from 'node:events';
import type { FastifyReply } from 'fastify';
import type { EngineNode } from '../../actors/node.js';
import type { Protocol, ProviderPlugin } from '../../config/plugin.js';
import type { Identity } from '../../protocol/identity.js';
import type { AdapterCallContext, NativeRequest } from '../../protocol/model.js';
import type { WireChunk } from '../../protocol/wire.js';
import { type Exchange, type ExchangeResult, runExchange } from '../../providers/plugin/exchange.js';

export interface Endpoint {
  plugin: ProviderPlugin;
  protocol: Protocol;
}

/** An authenticated request in a provider's protocol. */
export interface ProviderCall extends Endpoint {
  node: EngineNode;
  identity: Identity;
  request: NativeRequest;
  context: AdapterCallContext & { requestId: string };
  traceparent?: string;
  reply: FastifyReply;
  /** Aborts when the client goes away, or its token expires or is revoked. */
  signal: AbortSignal;
}

/** Answers a call with the objects of `source`, which `provider` makes. */
export function respond(
  call: ProviderCall,
  provider: string,
  source: AsyncIterator<unknown, unknown>,
  filters: Pick<Exchange, 'isWithheld' | 'told'> = {},
): Promise<ExchangeResult> {
  const { plugin, protocol, request, identity } = call;
  return runExchange({
    plugin,
    protocol,
    source,
    ...filters,
    isStreaming: request.streaming,
    envelope: {
      request_id: call.context.requestId,
      access_model: request.model ?? '',
      provider: { id: provider, name: plugin.family },
      protocol: { id: protocol.name, name: protocol.name, capability: protocol.capability },
      organization_id: identity.orgId,
      user_id: identity.userId,
    },
    write: (chunk) => write(call, chunk),
  });
}

/** Waits while the client is behind. It never rejects, so a call whose client has left is still audited. */
async function write({ reply, signal, context }: ProviderCall, chunk: WireChunk): Promise<void> {
  const response = reply.hijack().raw;
  if (response.destroyed) return;
  if (!response.headersSent) {
    const headers = {
      ...reply.getHeaders(),
      'x-request-id': context.requestId,
      'x-accel-buffering': 'no',
      ...chunk.headers,
    };
    for (const [name, value] of Object.entries(headers))
      if (value !== undefined) response.setHeader(name, value);
    response.writeHead(chunk.status ?? 200);
  }
  if (chunk.done) response.end(chunk.body);
  else if (!response.write(chunk.body)) await once(response, 'drain', { signal }).catch(() => {});
}
