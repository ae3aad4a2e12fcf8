import { z } from 'zod';
import type { Logger } from '../../protocol/logger.js';
import { withTimeout } from '../../util/waiting.js';
import type { RedisClient } from './client.js';

const ANSWER_TIMEOUT_MS = 2_000;

const NEEDS = [
  { setting: 'appendonly', needed: 'yes', risk: 'A restart of Redis loses tasks and journals' },
  {
    setting: 'appendfsync',
    needed: 'always',
    risk: "A crash of Redis's machine loses the latest writes, so a tool may run twice",
  },
  { setting: 'maxmemory-policy', needed: 'noeviction', risk: 'Redis may evict tasks and journals' },
];

const configReply = z.tuple([z.string(), z.string()]);

type Server = ReturnType<RedisClient['servers']>[number];

/** Hosted services often forbid `CONFIG`. `INFO` still gives two of the settings, under other names. */
async function settingOf(server: Server, setting: string): Promise<string | undefined> {
  const configured = configReply.safeParse(await server.config('GET', setting).catch(() => undefined)).data;
  if (configured) return configured[1];
  const info = await server.info();
  if (setting === 'maxmemory-policy') return /^maxmemory_policy:(\S+)/m.exec(info)?.[1];
  return setting === 'appendonly' && /^aof_enabled:0/m.test(info) ? 'no' : undefined;
}

/** Warns once of each setting that falls short on any server. One that hides a setting is taken on trust. */
export async function warnOfWeakSettings(client: RedisClient, log: Logger): Promise<void> {
  const valuesOf = (setting: string) =>
    Promise.all(
      client.servers().map((server) =>
        withTimeout(() => settingOf(server, setting), {
          ms: ANSWER_TIMEOUT_MS,
          onTimeout: () => new Error('no answer'),
        }).catch(() => undefined),
      ),
    );
  await Promise.all(
    NEEDS.map(async ({ setting, needed, risk }) => {
      const value = (await valuesOf(setting)).find((found) => found !== undefined && found !== needed);
      if (value !== undefined) log.warn({ setting, value }, `${risk}; set ${setting} to ${needed}`);
    }),
  );
}
