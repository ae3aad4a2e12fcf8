import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { testEngine } from '../support/engine.js';
import { useDeployments } from '../support/servers.js';
import { GatewayModel, NEURONS } from './gateway-model.js';
import { leaseClock, World } from './gateway-world.js';

const FATES = ['prompt', 'dropped', 'delayed', 'doubled', 'repeated later'];

const who = fc.nat(NEURONS.length - 1);
const fate = fc.constantFrom(...FATES);
/** Counts back from the newest, which is the likeliest to be live. */
const recent = fc.oneof(fc.nat(1), fc.nat(7));
const pick = (items, back) => items.at(-1 - (back % items.length));
const hasTasks = (model) => model.tasks.size > 0;

/** After every command, the gateway must agree with the model. */
const command = (name, shape, act, check = () => true) =>
  fc.record(shape, { noNullPrototype: true }).map((given) => ({
    check,
    async run(model, world) {
      await act(world, given, model);
      await world.agree();
    },
    toString: () => `${name}(${JSON.stringify(given)})`,
  }));

const submit = command(
  'submit',
  {
    onBehalfOf: fc.constantFrom(undefined, 'ann', 'bo'),
    orgId: fc.constantFrom(undefined, 'acme', 'other'),
    maxAttempts: fc.integer({ min: 1, max: 3 }),
    twice: fc.boolean(),
  },
  async (world, { twice, ...options }, model) => {
    const taskId = `${world.type}/${model.tasks.size}`;
    await world.submit(taskId, options);
    if (twice) await world.submit(taskId, options);
  },
);

/** A result for any lease that a neuron ever had, now and then sent by another. */
const report = (type, shape) =>
  command(
    type,
    { recent, fate, from: fc.constantFrom(0, 0, 0, 0, 0, 1), ...shape },
    async (world, { recent, fate, from, ...frame }) => {
      const lease = pick(world.received, recent);
      if (!lease) return;
      if (from === 0) lease.working = false;
      await world.send((lease.who + from) % NEURONS.length, { type, leaseId: lease.leaseId, ...frame }, fate);
    },
    hasTasks,
  );

const ack = report('ack', { output: fc.nat() });
const nack = report('nack', { kind: fc.constantFrom('retryable', 'terminal', 'cancelled') });
const heartbeat = command('heartbeat', { recent, fate }, (world, { recent, fate }) => {
  const who = pick(world.received, recent)?.who ?? 0;
  return world.send(who, world.heartbeatOf(who), fate);
});
const cancel = command(
  'cancel',
  { recent },
  (world, { recent }, model) => world.cancel(pick([...model.tasks.keys()], recent)),
  hasTasks,
);
const lead = fc.constantFrom(0, 1, 2, 3, 50);
const race = command('ack and cancel', { recent, lead }, async (world, { recent, lead }, model) => {
  const held = world.received.filter(({ leaseId }) => model.leases.get(leaseId).state === 'held');
  if (held.length > 0) await world.race(pick(held, recent), lead);
});
const reconnect = command('reconnect', { who, keeps: fc.boolean() }, (world, { who, keeps }) => {
  if (!keeps) for (const lease of world.workOf(who)) lease.working = false;
  return world.connect(who, world.workOf(who));
});
const tick = command('tick', {}, (world) => world.tick());
const deliver = command('deliver', {}, (world) => world.deliverOne());
const dropLease = command('drop the next lease', {}, (world) => world.leasesToDrop++);

/** A command that is listed more often comes up more often. */
const commands = fc.commands(
  [
    ...[submit, ack, nack, heartbeat, cancel, race, reconnect, tick, deliver, dropLease],
    ...[submit, submit, submit, ack, nack, nack, heartbeat, heartbeat, cancel, tick, deliver],
  ],
  { maxCommands: 60, size: 'max' },
);

const capabilities = fc.tuple(
  ...NEURONS.map(() =>
    fc.record({
      concurrency: fc.integer({ min: 1, max: 2 }),
      idempotent: fc.constantFrom(true, true, false),
    }),
  ),
);

const each = (what, kinds) => kinds.map((kind) => `${what}: ${kind}`);

/** Runs that missed any of these would prove less than they seem to. */
const OUTCOMES = [
  ...each('submit', ['free slot', 'no free slot', 'out of scope', 'suspect neuron', 'repeated']),
  ...each('lease', ['to neuron 0', 'to neuron 1', 'to neuron 2', 'another attempt', 'dropped']),
  ...each('heartbeat', ['held', 'cancelling', 'over']),
  ...each('ack', ['held', 'cancelling', 'over', 'foreign']),
  ...each('nack', ['held', 'cancelling', 'over', 'foreign']),
  ...each('expiry', ['held', 'cancelling']),
  ...each('cancel', ['pending', 'assigned', 'running', 'ended']),
  ...each('reconnect', ['lease kept', 'lease lost']),
  ...each('frame', FATES),
  ...each('attempt', ['retryable', 'terminal', 'expired', 'interrupted', 'handed back']),
  ...each('task', ['completed', 'failed', 'cancelled', 'parked']),
  'ack and cancel at once',
  'stale result during a later attempt',
];

describe.each(useDeployments())('$name', ({ settings }) => {
  test('in any order of events, tasks settle once, within scope and concurrency, and stale leases change nothing', async () => {
    const { clock, tick } = leaseClock();
    const engine = testEngine({ ...settings(), clock, gateway: { retryDelayMs: 0 } });
    const tokens = await Promise.all(
      NEURONS.map(({ identity }) => engine.issueToken({ ...identity, allow: ['examples/*'] })),
    );
    const reached = new Set();
    const reach = (outcome) => reached.add(outcome);

    await fc.assert(
      fc.asyncProperty(capabilities, commands, fc.scheduler(), async (offered, steps, scheduler) => {
        const model = new GatewayModel(offered, reach);
        const world = new World({ engine, tokens, tick, model, scheduler });
        try {
          for (const who of NEURONS.keys()) await world.connect(who);
          await fc.asyncModelRun(() => ({ model, real: world }), steps);
          await world.finish();
        } finally {
          await world.close();
        }
      }),
      // The limit cuts shrinking short, so that a failure is reported before the test times out.
      { seed: 1, numRuns: 40, unbiased: true, interruptAfterTimeLimit: 50_000, markInterruptAsFailure: true },
    );

    expect(OUTCOMES.filter((outcome) => !reached.has(outcome))).toEqual([]);
  });
});
