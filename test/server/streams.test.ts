import { EventEmitter } from 'node:events';
import { connect } from 'node:net';
import { fastify } from 'fastify';
import { expect, onTestFinished, test, vi } from 'vitest';
import { TokenWatch } from '../../src/auth/token-watch.js';
import { EventStream } from '../../src/server/event-stream.js';
import { watch } from '../../src/server/routes/watch.js';
import { systemClock } from '../../src/util/clock.js';
import { deferred } from '../../src/util/waiting.js';

test('a user may hold 1,000 streams on a node, which leaves others theirs', async () => {
  const [node, end] = [{ gateway: { tokenWatch: new TokenWatch(systemClock) } }, deferred()];
  const hold = (identity) =>
    watch(
      {
        node,
        identity: { uses: [], ...identity },
        reply: { raw: new EventEmitter() },
        closing: new AbortController().signal,
      },
      () => end.promise,
    );
  const held = [{ userId: 'ann' }, { service: true }].flatMap((who) =>
    Array.from({ length: 1_000 }, () => hold(who)),
  );
  await expect(hold({ userId: 'ann' })).rejects.toMatchObject({ code: 'OVERLOADED' });
  held.push(hold({ userId: 'bob' }), hold({ service: true }));
  end.resolve();
  await Promise.all(held);
  await hold({ userId: 'ann' });
});

test('a reader that has stalled is cut off after a minute', async () => {
  const opened = deferred();
  const app = fastify({ forceCloseConnections: true }).get('/', (_, reply) =>
    opened.resolve(new EventStream(reply)),
  );
  onTestFinished(() => app.close());
  const { port } = new URL(await app.listen({ port: 0, host: '127.0.0.1' }));
  const reader = connect(Number(port), '127.0.0.1').on('error', () => {});
  onTestFinished(() => void reader.destroy());
  reader.write('GET / HTTP/1.1\r\nHost: x\r\n\r\n');
  const stream = await opened.promise;

  vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] });
  onTestFinished(() => void vi.useRealTimers());
  stream.send({ type: 'delta', content: 'x'.repeat(16 * 1024 * 1024) });
  const drained = stream.drained();
  await vi.advanceTimersByTimeAsync(59_000);
  expect(stream.signal.aborted).toBe(false);
  vi.advanceTimersByTime(1_000);
  await drained;
  expect(stream.signal.aborted).toBe(true);
});
