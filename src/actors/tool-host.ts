import type { Models } from '../agent/model/models.js';
import { audiencesOf } from '../protocol/identity.js';
import type { Store } from '../store/store.js';
import type { ToolHost } from '../tools/host.js';
import { secretsOf } from '../util/secrets.js';
import type { Host } from './host.js';
import type { Directory } from './neurons/directory.js';
import type { Submitter, Tasks } from './tasks/tasks.js';

const STATE_TTL_MS = 30 * 24 * 3_600_000;
const STATE_NAMES = ['cwd', 'todos'] as const;

const stateOf = (store: Store) => store.table('tool-state', { ofSessions: true });

export function createToolHost(
  { config, log, store }: Host,
  directory: Directory,
  tasksOf: (submitter?: Submitter) => Tasks,
  models: Models,
): ToolHost {
  return {
    config,
    log,
    secrets: secretsOf(config),
    sessionState: {
      get: (sessionId, name) => stateOf(store).get(`${name} ${sessionId}`),
      set: (sessionId, name, value) =>
        stateOf(store).set(`${name} ${sessionId}`, value, { ttlMs: STATE_TTL_MS }),
    },
    generateImage: (prompt, options) => models.generateImage(prompt, options),
    neurons: {
      serve: (type, principal) =>
        directory
          .entries()
          .filter(({ state }) => state === 'ready')
          .flatMap(({ capabilities }) => capabilities)
          .some(
            ({ capability, audience }) =>
              capability.type === type && audiencesOf(principal).includes(audience),
          ),
      run: (type, input, { idempotencyKey, principal, signal, progress, traceparent }) =>
        tasksOf(
          (principal.userId ?? principal.orgId) === undefined ? undefined : { by: 'run', principal },
        ).run(type, input, {
          taskId: idempotencyKey,
          onBehalfOf: principal.userId,
          orgId: principal.orgId,
          timeoutMs: config.runtime.defaultTaskTimeoutMs,
          traceparent,
          signal,
          onProgress: progress,
        }),
    },
  };
}

export async function copyToolState(store: Store, from: string, to: string): Promise<void> {
  for (const name of STATE_NAMES) {
    const value = await stateOf(store).get(`${name} ${from}`);
    if (value !== undefined) await stateOf(store).set(`${name} ${to}`, value, { ttlMs: STATE_TTL_MS });
  }
}

export async function forgetToolState(store: Store, sessionId: string): Promise<void> {
  await Promise.all(STATE_NAMES.map((name) => stateOf(store).delete(`${name} ${sessionId}`)));
}
