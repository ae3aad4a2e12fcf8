import { once } from 'node:events';
import { connect, createServer, type Socket } from 'node:net';
import { onTestFinished } from 'vitest';

/** A TCP proxy before one of the tests' own servers, which can fail as a network does. */
export async function linkTo(url: string) {
  const target = new URL(url);
  const sockets = new Set<Socket>();
  let state: 'up' | 'cut' | 'stalled' = 'up';
  let trap: { marker: string; spring(): void } | undefined;
  const server = createServer((near) => {
    if (state === 'cut') return near.destroy();
    const far = connect(Number(target.port), '127.0.0.1');
    for (const [from, to] of [
      [near, far],
      [far, near],
    ]) {
      sockets.add(from);
      from.on('error', () => {}).on('close', () => sockets.delete(from) && to.destroy());
      from.on('data', (bytes) => (trap && bytes.includes(trap.marker) ? trap.spring() : to.write(bytes)));
      if (state === 'stalled') from.pause();
    }
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const link = {
    url: `${target.protocol}//127.0.0.1:${server.address().port}`,
    /** Resets every connection, and refuses new ones. */
    cut() {
      state = 'cut';
      for (const socket of sockets) socket.destroy();
    },
    /** Holds back every byte, and tells neither side. */
    stall() {
      state = 'stalled';
      for (const socket of sockets) socket.pause();
    },
    heal() {
      state = 'up';
      for (const socket of sockets) socket.resume();
    },
    /** Cuts the link in place of the next message, in either direction, that holds `marker`. */
    cutAt: (marker: string) =>
      new Promise<void>((resolve) => {
        const spring = () => {
          trap = undefined;
          link.cut();
          resolve();
        };
        trap = { marker, spring };
      }),
  };
  onTestFinished(() => {
    link.cut();
    server.close();
  });
  return link;
}
