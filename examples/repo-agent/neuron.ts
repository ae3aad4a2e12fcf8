import { readdir, readFile } from 'node:fs/promises';
import { Neuron, type NeuronOptions, type Transport } from 'ganglion/neuron';

const SOURCE = new URL('../../src/', import.meta.url);

export const NEURON_ID = 'repo-reader';

/** A neuron with one capability: it measures the files in a folder of this repository. */
export function repoNeuron(transport: Transport, inspect?: NeuronOptions['inspect']): Neuron {
  const neuron = new Neuron({ neuronId: NEURON_ID, transport, inspect });
  neuron.handle<{ folder: string }>(
    {
      type: 'core/repo.files',
      description: "Lists the files directly inside one folder of Ganglion's src/, with their line counts.",
      scope: 'any',
      concurrency: 4,
      sideEffect: 'readonly',
      idempotent: true,
      inputSchema: {
        type: 'object',
        properties: { folder: { type: 'string', pattern: '^[a-z-]+$', description: 'Such as "machines"' } },
        required: ['folder'],
      },
    },
    async ({ folder }, ctx) => {
      const root = new URL(`${folder}/`, SOURCE);
      const entries = await readdir(root, { withFileTypes: true }).catch(() =>
        ctx.fail(`src/${folder} does not exist`),
      );
      const files = entries.filter((entry) => entry.isFile());
      ctx.progress({ message: `reading ${files.length} files in process ${process.pid}` });
      return Promise.all(
        files.map(async ({ name }) => {
          const text = await readFile(new URL(name, root), { encoding: 'utf8', signal: ctx.signal });
          return { name, lines: text.split('\n').length - 1 };
        }),
      );
    },
  );
  return neuron;
}
