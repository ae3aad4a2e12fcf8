import { Engine, type EngineConfig } from 'ganglion';
import { defineCapability, Neuron } from 'ganglion/neuron';
import { z } from 'zod';

const LARGEST_REFUND = 100;

/** The agent under test. Its neuron looks up orders and refunds them, and nobody may approve a large refund. */
export async function openShop(config: EngineConfig) {
  const refunds: number[] = [];
  const engine = new Engine({ ...config, sessions: { ...config.sessions, strictOwners: true } });
  engine.onApproval(({ input }) => Number(input.amount) <= LARGEST_REFUND);

  const neuron = new Neuron({ neuronId: 'till', transport: engine.neuronTransport() });
  const common = { concurrency: 4, input: z.object({ amount: z.number().positive() }) };
  neuron.handle(
    defineCapability({
      ...common,
      type: 'core/find',
      description: 'Finds an order',
      sideEffect: 'readonly',
      idempotent: true,
    }),
    async ({ amount }) => `One order is for ${amount}.`,
  );
  neuron.handle(
    defineCapability({
      ...common,
      type: 'core/refund',
      description: 'Refunds it',
      idempotent: false,
      requiresApproval: true,
    }),
    async ({ amount }) => refunds.push(amount),
  );
  await neuron.start();

  async function close(): Promise<void> {
    await neuron.stop();
    await engine.dispose();
  }
  return { engine, refunds, close };
}
