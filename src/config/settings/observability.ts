import { z } from 'zod';
import { section } from '../../protocol/validation.js';

export const observabilitySettings = section({
  /** Whether events go to emitters at all. */
  enabled: z.boolean().default(true),
  /** Whether secrets and personal data are masked in events and logs. */
  maskSensitiveData: z.boolean().default(true),
});
