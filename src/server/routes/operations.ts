import { z } from 'zod';
import { METRICS_CONTENT_TYPE } from '../../observe/metrics.js';
import { jsonObject } from '../../protocol/validation.js';
import type { Monitor } from '../monitor.js';
import type { OpenRoute, Route } from '../route.js';
import { checkWithin } from './reach.js';

/** The routes that need no token. They say nothing of users, settings or what has failed. */
export function openRoutes(monitor: Monitor, describeApi: () => unknown): OpenRoute[] {
  return [
    {
      method: 'GET',
      url: '/healthz',
      summary: 'Answers while the process is alive',
      response: z.object({ ok: z.literal(true) }),
      handle: async () => ({ ok: true }),
    },
    {
      method: 'GET',
      url: '/readyz',
      summary: 'Says whether this node should get traffic: not while it drains, or its store or bus is down',
      response: z.object({ ok: z.boolean() }),
      statuses: [200, 503],
      async handle(reply) {
        const ok = await monitor.isReady();
        reply.status(ok ? 200 : 503);
        return { ok };
      },
    },
    {
      method: 'GET',
      url: '/openapi.json',
      summary: 'Describes every route',
      response: jsonObject,
      handle: async () => describeApi(),
    },
  ];
}

export function metricsRoute(monitor: Monitor): Route {
  return {
    method: 'GET',
    url: '/metrics',
    summary: "Gives this node's Prometheus metrics",
    use: 'admin',
    response: z.string(),
    mediaType: 'text/plain',
    async handle({ identity, reply }) {
      await checkWithin(identity, 'what the metrics count');
      const text = await monitor.scrape();
      reply.type(METRICS_CONTENT_TYPE);
      return text;
    },
  };
}
