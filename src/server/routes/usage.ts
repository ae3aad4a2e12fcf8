import { z } from 'zod';
import { dayUsageSchema } from '../../auth/quotas/account.js';
import { usageFilterSchema } from '../../auth/quotas/quotas.js';
import { GanglionError } from '../../protocol/errors.js';
import { route } from '../route.js';
import { ownerWithin } from './reach.js';

export const usageRoute = route({
  method: 'GET',
  url: '/v1/usage',
  summary: "Gives a user's or an organisation's model calls and their cost, by the day",
  use: 'sessions',
  query: usageFilterSchema,
  response: z.object({ days: z.array(dayUsageSchema) }),
  async handle({ node, identity, query }) {
    const { userId = query.userId, orgId = query.orgId } = ownerWithin(identity);
    // The same user id in an organisation is another user than the one in none.
    const isElsewhere = ownerWithin(identity).userId !== undefined && orgId !== identity.orgId;
    if (isElsewhere || (query.userId ?? userId) !== userId || (query.orgId ?? orgId) !== orgId)
      throw new GanglionError('FORBIDDEN', 'A token reads only its own usage. Check userId and orgId.');
    return { days: await node.services.quotas.usage({ ...query, userId, orgId }) };
  },
});
