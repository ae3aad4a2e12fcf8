import { z } from 'zod';
import { dayUsageSchema } from '../../auth/quotas/account.js';
import { usageFilterSchema } from '../../auth/quotas/quotas.js';
import { route } from '../route.js';
import { narrowed } from './reach.js';

export const usageRoute = route({
  method: 'GET',
  url: '/v1/usage',
  summary: "Gives a user's or an organisation's model calls and their cost, by the day",
  use: 'sessions',
  query: usageFilterSchema,
  response: z.object({ days: z.array(dayUsageSchema) }),
  async handle({ node, identity, query }) {
    return { days: await node.services.quotas.usage({ ...query, ...narrowed(identity, query) }) };
  },
});
