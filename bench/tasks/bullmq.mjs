import { Queue, QueueEvents, Worker } from 'bullmq';
import { Redis } from 'ioredis';

const QUEUE = 'echo';
const connect = (url) => new Redis(url, { maxRetriesPerRequest: null });

/** Results come through `QueueEvents`, which spares BullMQ the extra round trip of `waitUntilFinished`. */
export async function submitter({ redis }) {
  const queue = new Queue(QUEUE, {
    connection: connect(redis),
    defaultJobOptions: { removeOnComplete: true },
  });
  const events = new QueueEvents(QUEUE, { connection: connect(redis), lastEventId: '0-0' });
  const waiting = new Map();
  let jobs = 0;
  events.on('completed', ({ jobId, returnvalue }) => {
    waiting.get(jobId)(returnvalue);
    waiting.delete(jobId);
  });
  await events.waitUntilReady();
  const run = (input) =>
    new Promise((resolve, reject) => {
      const jobId = `job-${jobs++}`;
      waiting.set(jobId, resolve);
      queue.add(QUEUE, input, { jobId }).catch(reject);
    });
  return { run };
}

export async function worker({ redis, concurrency }) {
  await new Worker(QUEUE, async (job) => job.data, {
    connection: connect(redis),
    concurrency,
  }).waitUntilReady();
}
