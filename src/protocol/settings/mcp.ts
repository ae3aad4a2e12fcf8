import { z } from 'zod';
import { jsonObject } from '../validation.js';

export const mcpSettings = z.record(z.string(), jsonObject);
