import { onTestFinished } from 'vitest';

/** Stops the servers when the test ends, after the clients that were made later. */
export async function owned(starting) {
  const servers = await starting;
  onTestFinished(() => servers.stop());
  return servers;
}
