// Builds a fresh dist/: the code, its type declarations and the console.
import { exec } from 'node:child_process';
import { chmodSync, readFileSync, rmSync } from 'node:fs';
import { promisify } from 'node:util';
import { build as bundle } from 'esbuild';
import { build } from 'vite';

const { exports, bin } = JSON.parse(readFileSync('package.json', 'utf8'));
const entries = [...Object.values(exports), bin.ganglion].filter((file) => file.endsWith('.js'));

/** Node spends longer finding and linking modules than running them, so ours are joined into few. */
const code = () =>
  bundle({
    entryPoints: entries.map((file) => file.replace('dist/', 'src/').replace(/\.js$/, '.ts')),
    outbase: 'src',
    outdir: 'dist',
    chunkNames: 'chunks/[name]-[hash]',
    bundle: true,
    splitting: true,
    packages: 'external',
    platform: 'node',
    format: 'esm',
    target: 'node20.19',
  });

const declarations = () =>
  promisify(exec)('tsc -p tsconfig.build.json').catch(({ stdout, stderr }) => {
    console.error(stdout + stderr);
    process.exit(1);
  });

const consolePage = () =>
  build({
    root: 'console',
    base: './',
    logLevel: 'error',
    build: {
      outDir: '../dist/console',
      assetsDir: '',
      reportCompressedSize: false,
      license: { fileName: 'LICENSES.md' },
    },
  });

rmSync('dist', { recursive: true, force: true });
await Promise.all([code(), declarations(), consolePage()]);
chmodSync(bin.ganglion, 0o755);
