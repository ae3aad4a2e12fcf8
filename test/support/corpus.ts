import { existsSync } from 'node:fs';
import { join } from 'node:path';

/** A folder of the public data that `GANGLION_CORPUS` points to. Without it, says that `what` is skipped. */
export function corpusFolder(name: string, what: string) {
  const root = process.env.GANGLION_CORPUS;
  if (!root)
    return void process.stderr.write(
      `Skipped ${what}: set GANGLION_CORPUS to the folder that holds ${name}/.\n`,
    );
  if (!existsSync(join(root, name))) throw new Error(`GANGLION_CORPUS has no folder ${name}/.`);
  return join(root, name);
}
