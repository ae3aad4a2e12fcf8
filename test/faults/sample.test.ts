import { Engine } from 'ganglion';
import { Neuron } from 'ganglion/neuron';
import { NatsTransport } from 'ganglion/neuron/nats';
import { expect, test } from 'vitest';
import { listTrials, runTrials, shuffled, withRig } from '../../scripts/faults/enumeration.js';
import { FAULTS } from '../../scripts/faults/faults.js';
import { SCENARIOS } from '../../scripts/faults/scenarios.js';

const SEED = 1;
const TRIALS_PER_FAULT = 4;
/** A neuron waits 35 s for the answer to a result, which no setting shortens. */
const SLOW = /neuron:n?ack.*\/lost$/;

test('the guarantees hold in a sample of the faults at every message', { timeout: 240_000 }, async () => {
  const results = await withRig({ Engine, Neuron, NatsTransport }, async (rig) => {
    const names = shuffled(await listTrials(rig, Object.keys(SCENARIOS)), SEED);
    const sample = Object.keys(FAULTS).flatMap((fault) =>
      names.filter((name) => name.endsWith(`/${fault}`) && !SLOW.test(name)).slice(0, TRIALS_PER_FAULT),
    );
    return runTrials(rig, sample);
  });

  expect(results.flatMap(({ name, violations }) => violations.map((each) => ({ name, ...each })))).toEqual(
    [],
  );
  const struck = results.filter(({ hasStruck }) => hasStruck).map(({ name }) => name.split('/').at(-1));
  expect(new Set(struck)).toEqual(new Set(Object.keys(FAULTS)));
});
