// Two agents and a rule, all Markdown. In this folder: ganglion run --plan-mode "Should we move to a monorepo?"
import type { EngineConfig } from 'ganglion';

export default {
  registry: { descriptorPaths: ['descriptors'] },
  sessions: { strictOwners: true },
} satisfies EngineConfig;
