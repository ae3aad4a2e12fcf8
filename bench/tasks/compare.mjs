import { startNats, startRedis } from '../../scripts/servers/launch.ts';
import { interleaved } from '../measure.mjs';
import { start, using } from '../processes.mjs';

const CONTENDERS = ['ganglion', 'bullmq'];
const IN_FLIGHT = 200;
const WARM_UP_BATCHES = 4;

/** Both contenders share one Redis, with append-only persistence that syncs each second. */
async function compare(...call) {
  return using(
    { nats: await startNats(), redis: await startRedis({ args: ['--appendfsync', 'everysec'] }) },
    (servers) =>
      using({}, async (running) => {
        const settings = { nats: servers.nats.url, redis: servers.redis.url, concurrency: IN_FLIGHT };
        for (const name of CONTENDERS) {
          running[name] = start('tasks/party.mjs', { name, role: 'submitter', ...settings });
          const credentials = await running[name].ready;
          running[`${name} worker`] = start('tasks/party.mjs', {
            name,
            role: 'worker',
            credentials,
            ...settings,
          });
          await running[`${name} worker`].ready;
        }
        const batch = (name) => running[name].call(...call);
        await interleaved(CONTENDERS, WARM_UP_BATCHES, batch);
        return interleaved(CONTENDERS, 9, batch);
      }),
  );
}

export async function throughput() {
  return {
    title: 'Task round trips',
    unit: '/s',
    moreIsBetter: true,
    results: await compare('perSecond', 10_000, IN_FLIGHT),
  };
}

export async function latency() {
  return { title: 'One task at a time', unit: 'ms', results: await compare('medianLatency', 1_500) };
}
