// Installs dependencies when they are missing or older than the lock file. Needs only Node.
import { spawnSync } from 'node:child_process';
import { statSync } from 'node:fs';

const modified = (path) => statSync(path, { throwIfNoEntry: false })?.mtimeMs ?? 0;

if (modified('node_modules/.package-lock.json') < modified('package-lock.json')) {
  const { status, stdout, stderr } = spawnSync('npm ci --include=dev --ignore-scripts', {
    shell: true,
    encoding: 'utf8',
  });
  if (status !== 0) {
    console.error(
      `${stdout}${stderr}\nCould not install dependencies. Fix the error above and run "npm ci".`,
    );
    process.exit(1);
  }
}
