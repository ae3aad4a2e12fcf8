import { fileURLToPath } from 'node:url';
import { build, type Plugin } from 'esbuild';
import manifest from '../../package.json' with { type: 'json' };

const entries = new Map(Object.entries(manifest.exports));

/** Leaves `ganglion` out of the bundle, so that the children run the built package. */
const builtPackage: Plugin = {
  name: 'built package',
  setup({ onResolve }) {
    onResolve({ filter: /^ganglion(\/|$)/ }, ({ path }) => ({
      path: new URL(`../../${entries.get(path.replace('ganglion', '.'))}`, import.meta.url).href,
      external: true,
    }));
  },
};

/** Writes `node.mjs` and `neuron.mjs` to `outdir`. They are started often, and a loader would slow each start. */
export async function compilePrograms(outdir: string): Promise<void> {
  await build({
    entryPoints: ['node.ts', 'neuron.ts'].map((name) => fileURLToPath(new URL(name, import.meta.url))),
    outdir,
    outExtension: { '.js': '.mjs' },
    bundle: true,
    platform: 'node',
    format: 'esm',
    plugins: [builtPackage],
  });
}
