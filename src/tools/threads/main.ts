/** The program of a job's thread, built as `dist/thread.js`. It says when a job is loaded, and then how it ended. */
import { parentPort } from 'node:worker_threads';
import { GanglionError, messageOf } from '../../protocol/errors.js';
import { JOBS, type JobName, type Order } from './jobs.js';

async function carryOut<Name extends JobName>({ name, input }: Order<Name>): Promise<void> {
  const work = await JOBS[name]();
  parentPort?.postMessage({ isLoaded: true });
  try {
    parentPort?.postMessage({ output: work(input) });
  } catch (error) {
    parentPort?.postMessage({
      failure: error instanceof GanglionError ? error.toJSON() : messageOf(error),
    });
  }
}

parentPort?.on('message', carryOut);
