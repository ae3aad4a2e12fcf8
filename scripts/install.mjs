// Installs the dependencies unless each is there at its pinned version. Needs only Node.
import { spawnSync } from 'node:child_process';
import { existsSync, readFileSync } from 'node:fs';

const read = (path) => (existsSync(path) ? JSON.parse(readFileSync(path, 'utf8')) : {});
const { dependencies, devDependencies } = read('package.json');
const isInstalled = ([name, pin]) =>
  read(`node_modules/${name}/package.json`).version === pin.split('@').at(-1);

if (!Object.entries({ ...dependencies, ...devDependencies }).every(isInstalled)) {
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
