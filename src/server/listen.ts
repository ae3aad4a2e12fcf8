import { z } from 'zod';
import { checkKeyFor } from '../auth/signing-key.js';
import { GanglionError, messageOf } from '../protocol/errors.js';
import { parseOrThrow, section } from '../protocol/validation.js';
import { createApp, type Served } from './app.js';

const optionsSchema = section({
  /** 0 picks a free one. Default: 7070. */
  port: z.number().int().min(0).max(65_535).default(7070),
  /** Default: 127.0.0.1. */
  host: z.string().min(1).default('127.0.0.1'),
});

export type ListenOptions = z.input<typeof optionsSchema>;

export interface Listener {
  url: string;
  /** Stops serving and ends open streams. `engine.dispose()` does this too. */
  close(): Promise<void>;
}

export async function listen(served: Served, options: ListenOptions): Promise<Listener> {
  const { port, host } = parseOrThrow(optionsSchema, options, 'INVALID_CONFIG', 'listen options');
  const { node } = served;
  checkKeyFor(host, node.host.config.gateway);
  const app = await createApp(served);
  try {
    const listener = {
      url: await app.listen({ port, host }),
      async close() {
        node.httpServers.delete(listener);
        await app.close();
      },
    };
    node.httpServers.add(listener);
    node.upkeep.resumeOrphans();
    return listener;
  } catch (cause) {
    await app.close();
    throw new GanglionError(
      'INVALID_CONFIG',
      `Cannot listen on ${host}:${port} (${messageOf(cause)}). Choose another port or host.`,
      { cause },
    );
  }
}
