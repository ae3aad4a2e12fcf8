import { adminRoutes } from './admin.js';
import { neuronRoutes } from './neurons.js';
import { taskRoutes } from './tasks.js';

/** The API, as one table: it is what gets mounted and what gets described. */
export const apiRoutes = [...neuronRoutes, ...taskRoutes, ...adminRoutes];
