import { z } from 'zod';
import { GENERATED_IMAGE } from '../../protocol/output.js';
import type { Builtin, BuiltinGroup } from '../host.js';

const inputSchema = z.object({
  prompt: z.string(),
  count: z.number().optional(),
  size: z.string().optional(),
});

export const builtins: BuiltinGroup = ({ config, generateImage }) => {
  const tool: Builtin = {
    async execute(input, { signal, traceId, sessionId, requestId, principal, addArtifact }) {
      const { prompt, ...options } = inputSchema.parse(input);
      const context = { traceId, sessionId, requestId, userId: principal.userId, tenant: principal.orgId };
      const images = await generateImage(prompt, { ...options, signal, context });
      // As artifacts they outlast a crash, and cost the model no tokens.
      for (const content of images) addArtifact({ name: 'image', type: GENERATED_IMAGE, content });
      return `Images made: ${images.length}. They are attached to your answer, so give no link to them.`;
    },
  };
  return config.models.capabilityMapping['text-to-image'] ? { 'generate-image': tool } : {};
};
