import { expect, onTestFinished, test, vi } from 'vitest';
import { Reaper } from '../../src/actors/tasks/reaper.js';
import { silentLogger } from '../../src/protocol/logger.js';
import { scratchFolder } from '../support/folders.js';
import { storeFor } from './stores.js';

test('the reaper wakes for a deadline that comes before its next sweep, and no sooner', async () => {
  const { tasks } = await storeFor({ dataDir: scratchFolder() });
  vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout', 'Date'] });
  onTestFinished(() => void vi.useRealTimers());
  const swept = vi.fn();
  const reaper = new Reaper(tasks, swept, silentLogger);
  reaper.start();
  await vi.advanceTimersByTimeAsync(0);
  reaper.hurry(200);
  reaper.hurry(60_000);
  await vi.advanceTimersByTimeAsync(199);
  expect(swept).toHaveBeenCalledTimes(1);
  await vi.advanceTimersByTimeAsync(1);
  expect(swept).toHaveBeenCalledTimes(2);
  reaper.stop();
});
