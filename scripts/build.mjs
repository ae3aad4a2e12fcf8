// Compiles src/ and console/ into a fresh dist/.
import { spawnSync } from 'node:child_process';
import { chmodSync, rmSync } from 'node:fs';
import { build } from 'vite';

rmSync('dist', { recursive: true, force: true });
const { status } = spawnSync('tsc -p tsconfig.build.json', { shell: true, stdio: 'inherit' });
if (status !== 0) process.exit(1);
chmodSync('dist/cli/main.js', 0o755);

await build({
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
