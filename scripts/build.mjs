// Builds a fresh dist/: the code, its type declarations and the console.
import { exec } from 'node:child_process';
import { chmodSync, readFileSync, rmSync } from 'node:fs';
import { pathToFileURL } from 'node:url';
import { promisify } from 'node:util';
import { build } from 'vite';

const { exports, bin } = JSON.parse(readFileSync('package.json', 'utf8'));
const entries = [...Object.values(exports), bin.ganglion].flatMap(
  (file) => /dist\/(.+)\.js$/.exec(file)?.[1] ?? [],
);

/** Puts the text of each Lua file where the source reads it. A user's bundler then has no file to miss. */
const inlineLua = {
  name: 'inline Lua',
  transform: {
    filter: { code: '.lua' },
    handler: (source, file) =>
      source.replace(
        /readFileSync\(new URL\(['"](.+?\.lua)['"], import\.meta\.url\), ['"]utf8['"]\)/g,
        (_, path) => JSON.stringify(readFileSync(new URL(path, pathToFileURL(file)), 'utf8')),
      ),
  },
};

/** Node spends longer finding and linking modules than running them, so ours are joined into few. */
const code = () =>
  build({
    logLevel: 'error',
    plugins: [inlineLua],
    // No dependency is copied in, so the version that is installed and audited is the one that runs.
    ssr: { external: true },
    build: {
      ssr: true,
      target: 'node20.19',
      emptyOutDir: false,
      rolldownOptions: {
        input: {
          ...Object.fromEntries(entries.map((name) => [name, `src/${name}.ts`])),
          thread: 'src/tools/threads/main.ts',
        },
        output: { chunkFileNames: 'chunks/[name]-[hash].js' },
      },
    },
  });

/** Checking is left to `npm run typecheck`. Without it, more threads would only repeat each other's work. */
const declarations = () =>
  promisify(exec)('tsc -p tsconfig.build.json --noCheck --singleThreaded').catch(({ stdout, stderr }) => {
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
