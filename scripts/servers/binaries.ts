import { execFileSync } from 'node:child_process';
import { existsSync, mkdirSync, mkdtempSync, readdirSync, renameSync, rmSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { fileURLToPath } from 'node:url';

export type ServerName = 'nats-server' | 'redis-server';

export interface Binary {
  path: string;
  env: NodeJS.ProcessEnv;
}

const CACHE = fileURLToPath(new URL('../../.cache/servers', import.meta.url));

const DEBIAN_PACKAGES: Record<ServerName, string[]> = {
  'nats-server': ['nats-server'],
  'redis-server': ['redis-server', 'redis-tools', 'libjemalloc2', 'liblzf1', 'libatomic1'],
};

/** Finds a server on PATH, or unpacks its Debian package into the project cache. Needs no root. */
export function serverBinary(name: ServerName, cache = CACHE): Binary {
  const installed = findOnPath(name);
  if (installed) return { path: installed, env: process.env };

  const root = join(cache, name);
  if (!existsSync(root)) unpack(name, cache);
  const libraries = join(root, 'usr/lib');
  const folders = existsSync(libraries) ? readdirSync(libraries).map((dir) => join(libraries, dir)) : [];
  const path = findOnPath(name, [join(root, 'usr/bin'), join(root, 'usr/sbin')].join(delimiter));
  if (!path) throw new Error(`${root} holds no ${name}. Delete that folder and try again.`);
  return { path, env: { ...process.env, LD_LIBRARY_PATH: folders.join(delimiter) } };
}

export function findOnPath(name: string, path = process.env.PATH ?? ''): string | undefined {
  const file = process.platform === 'win32' ? `${name}.exe` : name;
  return path
    .split(delimiter)
    .map((folder) => join(folder, file))
    .find((candidate) => existsSync(candidate));
}

function unpack(name: ServerName, cache: string): void {
  mkdirSync(cache, { recursive: true });
  const work = mkdtempSync(join(cache, 'download-'));
  const run = (command: string, args: string[]) => execFileSync(command, args, { cwd: work, stdio: 'pipe' });
  try {
    mkdirSync(join(work, 'lists/partial'), { recursive: true });
    mkdirSync(join(work, 'cache/archives/partial'), { recursive: true });
    const options = ['-o', `Dir::State::lists=${work}/lists`, '-o', `Dir::Cache=${work}/cache`];
    run('apt-get', [...options, 'update']);
    run('apt-get', [...options, 'download', ...DEBIAN_PACKAGES[name]]);
    for (const file of readdirSync(work)) if (file.endsWith('.deb')) run('dpkg', ['-x', file, 'root']);
    if (!existsSync(join(cache, name))) renameSync(join(work, 'root'), join(cache, name));
  } catch (cause) {
    throw new Error(
      `${name} is not on PATH and could not be unpacked. Install it with: ${installHint(name)}`,
      {
        cause,
      },
    );
  } finally {
    rmSync(work, { recursive: true, force: true });
  }
}

function installHint(name: ServerName): string {
  const formula = name === 'redis-server' ? 'redis' : name;
  if (process.platform === 'darwin') return `brew install ${formula}`;
  if (process.platform === 'win32') return `scoop install ${formula}`;
  if (findOnPath('dnf')) return `sudo dnf install ${formula}`;
  if (findOnPath('pacman')) return `sudo pacman -S ${formula}`;
  if (findOnPath('apk')) return `apk add ${formula}`;
  return `sudo apt-get install ${name}`;
}
