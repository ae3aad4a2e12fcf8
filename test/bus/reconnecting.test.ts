import { once } from 'node:events';
import { createServer } from 'node:net';
import { expect, onTestFinished, test } from 'vitest';
import { startNats } from '../../scripts/servers/launch.js';
import { NatsBus } from '../../src/bus/nats.js';
import { silentLogger } from '../../src/protocol/logger.js';

test("the bus outlasts more tries than the client's default of ten, and keeps its subscriptions", async () => {
  const nats = await startNats();
  onTestFinished(() => nats.stop());
  const options = { reconnectTimeWait: 1, reconnectJitter: 1 };
  const bus = await NatsBus.connect({ servers: nats.url, setting: 'bus.url', options }, silentLogger);
  onTestFinished(() => bus.close());
  bus.subscribe('echo', (message) => message);

  await nats.kill();
  let tries = 0;
  const counter = createServer((socket) => {
    tries++;
    socket.destroy();
  });
  await once(counter.listen(nats.port, '127.0.0.1'), 'listening');
  await expect.poll(() => tries).toBeGreaterThan(15);
  await expect(bus.request('echo', 1)).rejects.toMatchObject({ code: 'BUS_UNAVAILABLE' });
  await once(counter.close(), 'close');

  await nats.restart();
  await expect.poll(() => bus.request('echo', 2).catch(() => undefined)).toBe(2);
});
