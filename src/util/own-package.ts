import { createRequire } from 'node:module';
import { join } from 'node:path';

const require = createRequire(import.meta.url);

/** The path of a file that ships in this package, wherever the running module has been built to. */
export function packagePath(...parts: string[]): string {
  return join(require.resolve('ganglion/package.json'), '..', ...parts);
}

export function manifest(): { version: string; exports: Record<string, string> } {
  return require('ganglion/package.json');
}
