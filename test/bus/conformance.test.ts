import { connect } from 'nats';
import { describe, expect, onTestFinished, test } from 'vitest';
import { z } from 'zod';
import { openBus } from '../../src/bus/open.js';
import { Peers } from '../../src/bus/peers.js';
import { silentLogger } from '../../src/protocol/logger.js';
import { Subjects } from '../../src/protocol/subjects.js';
import { useServers } from '../support/servers.js';

const servers = useServers();

async function open(url) {
  const bus = await openBus({ url, prefix: 'test' }, silentLogger);
  onTestFinished(() => bus.close());
  return bus;
}

function inbox(bus, subject, options?) {
  const got = [];
  const unsubscribe = bus.subscribe(subject, (message) => void got.push(message), options);
  return { got, unsubscribe };
}

describe.each([
  ['in-process', () => open(undefined)],
  ['NATS', () => open(servers.nats.url)],
])('the %s bus', (_, openOne) => {
  test('delivers copies, in order, to matching subscribers only', async () => {
    const bus = await openOne();
    const [exact, wild, other] = ['a.b.c', 'a.*.c', 'a.*'].map((subject) => inbox(bus, subject));
    const message = { n: 1 };
    bus.publish('a.b.c', message);
    message.n = 2;
    bus.publish('a.x.c', message);
    await bus.flush();
    expect([exact.got, wild.got, other.got]).toEqual([[{ n: 1 }], [{ n: 1 }, { n: 2 }], []]);
  });

  test('a subscriber that drains answers what was on its way, and nothing later', async () => {
    const bus = await openOne();
    const unsubscribe = bus.subscribe('a', (message) => message, { drains: true });
    const answer = bus.request('a', 1);
    unsubscribe();
    expect(await answer).toBe(1);
    await expect(bus.request('a', 2)).rejects.toMatchObject({ code: 'NO_RESPONDERS' });
  });

  test('stops delivering after unsubscribe', async () => {
    const bus = await openOne();
    const [gone, kept] = [inbox(bus, 'a'), inbox(bus, 'a')];
    gone.unsubscribe();
    bus.publish('a', 1);
    await bus.flush();
    expect([gone.got, kept.got]).toEqual([[], [1]]);
  });

  test('gives each message to one member of a queue', async () => {
    const bus = await openOne();
    const members = [inbox(bus, 'q', { queue: 'g' }), inbox(bus, 'q', { queue: 'g' })];
    for (let n = 0; n < 100; n++) bus.publish('q', n);
    await bus.flush();
    expect(members.flatMap(({ got }) => got).sort((a, b) => a - b)).toEqual([...Array(100).keys()]);
    expect(members.every(({ got }) => got.length > 0)).toBe(true);
  });

  test('tells no responders from no answer, and survives a handler that throws', async () => {
    const bus = await openOne();
    bus.subscribe('half', (n) => {
      if (n % 2) throw new Error('odd');
      return n / 2;
    });
    await expect(bus.request('nobody', 1)).rejects.toMatchObject({ code: 'NO_RESPONDERS' });
    await expect(bus.request('half', 1, { timeoutMs: 20 })).rejects.toMatchObject({ code: 'BUS_TIMEOUT' });
    expect(await bus.request('half', 8)).toBe(4);
  });

  test('carries a request and a reply above max_payload', async () => {
    const bus = await openOne();
    const text = 'é😀x'.repeat(500_000);
    bus.subscribe('echo', (message) => message);
    expect((await bus.request('echo', text)) === text).toBe(true);
  });

  test('fails waiting requests when it closes', async () => {
    const bus = await openOne();
    bus.subscribe('mute', () => undefined);
    const waiting = expect(bus.request('mute', 1)).rejects.toMatchObject({ code: 'BUS_UNAVAILABLE' });
    await bus.close();
    await waiting;
  });

  test('nodes hear only notices signed with their key, and not their own', async () => {
    const bus = await openOne();
    const heard = [];
    const node = (id, key) =>
      new Peers(bus, new Subjects(), id, key).topic('t', z.string(), (text) => heard.push(`${id}:${text}`));
    const [a, , outsider] = [node('a', 'key'), node('b', 'key'), node('c', 'wrong')];
    outsider('forged');
    a('real');
    await expect.poll(() => heard).toEqual(['b:real']);
  });
});

test('a NATS client cannot steer an answer onto another subject', async () => {
  const bus = await open(servers.nats.url);
  const asked = [];
  bus.subscribe('ask', (message) => asked.push(message));
  const victim = inbox(bus, 'victim');
  await bus.flush();
  const client = await connect({ servers: servers.nats.url });
  client.publish('ask', '1', { reply: 'victim' });
  await client.drain();
  await expect.poll(() => asked).toEqual([1]);
  await bus.flush();
  expect(victim.got).toEqual([]);
});
