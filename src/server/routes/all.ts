import { adminRoutes } from './admin.js';
import { neuronRoutes } from './neurons.js';
import { approvalRoutes } from './sessions/approvals.js';
import { libraryRoutes } from './sessions/library.js';
import { runRoutes } from './sessions/runs.js';
import { taskRoutes } from './tasks.js';
import { usageRoute } from './usage.js';

/** The API, as one table: it is what gets mounted and what gets described. */
export const apiRoutes = [
  ...runRoutes,
  ...approvalRoutes,
  ...libraryRoutes,
  ...neuronRoutes,
  ...taskRoutes,
  usageRoute,
  ...adminRoutes,
];
