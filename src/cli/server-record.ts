import { join } from 'node:path';
import { z } from 'zod';
import { hasCode } from '../protocol/errors.js';
import { FileTable } from '../store/local/tables.js';
import { systemClock } from '../util/clock.js';

const pidSchema = z.coerce.number().int().positive();

/** The URL of each `ganglion serve` that uses this folder, by its process id. */
const serversIn = (dataDir: string) => new FileTable(join(dataDir, 'servers'), systemClock);

/** Notes that this process serves at `url`. @returns a function that takes the note away. */
export async function recordServer(dataDir: string, url: string): Promise<() => Promise<void>> {
  const servers = serversIn(dataDir);
  for (const [pid] of await servers.entries()) if (!isAlive(pid)) await servers.delete(pid);
  await servers.set(String(process.pid), url);
  return () => servers.delete(String(process.pid));
}

/** A server that was killed is passed over, since its port may be another program's by now. */
export async function findServer(dataDir: string): Promise<string | undefined> {
  return (await serversIn(dataDir).entries()).find(([pid]) => isAlive(pid))?.[1];
}

function isAlive(pid: string): boolean {
  try {
    return process.kill(pidSchema.parse(pid), 0);
  } catch (error) {
    return hasCode(error, 'EPERM');
  }
}
