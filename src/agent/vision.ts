import type { Message } from '../protocol/messages.js';
import type { Run } from './run/run.js';

const VISION = 'vision';

/** The `vision` capability, if it is mapped and a user or a tool has put an image among `messages`. */
export function visionFor({ services }: Run, messages: readonly Message[]): string | undefined {
  const showsImage = ({ role, content }: Message) =>
    role !== 'assistant' && content.some(({ type }) => type === 'image');
  return services.config.models.capabilityMapping[VISION] && messages.some(showsImage) ? VISION : undefined;
}
