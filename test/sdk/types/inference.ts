import { defineCapability, type Neuron } from 'ganglion/neuron';
import { z as z4 } from 'zod';
import { z as z3 } from 'zod3';

declare const neuron: Neuron;

const three = defineCapability({
  type: 'core/a',
  input: z3.object({ n: z3.string().transform(Number) }),
  output: z3.number(),
});
const four = defineCapability({
  type: 'core/b',
  input: z4.object({ n: z4.number().default(1) }),
  output: z4.number(),
});

neuron.handle(three, ({ n }) => n * 2);
neuron.handle(four, { concurrency: 2 }, async ({ n }) => n * 2);
neuron.handle({ type: 'core/c', scope: 'any', concurrency: 1 }, (input: string) => input.length);
neuron.handle(four, async function* ({ n }) {
  yield 'Working';
  return n;
});
neuron.handle(four, function* ({ n }) {
  yield n;
});
// @ts-expect-error the input has no such field
neuron.handle(three, (input) => input.other);
// @ts-expect-error the input has no such field
neuron.handle(four, (input) => input.other);
// @ts-expect-error the output is a number
neuron.handle(three, () => 'text');
// @ts-expect-error the output is a number
neuron.handle(four, () => 'text');
// @ts-expect-error the output is a number
neuron.handle(four, { concurrency: 2 }, () => 'text');
