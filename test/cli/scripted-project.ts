import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { ROOT, scratchFolder } from '../support/folders.js';

/** Node can then load the file itself, which is much quicker than compiling it. */
export const TESTING = pathToFileURL(join(ROOT, 'dist/testing/index.js'));

/** A scratch folder whose configuration has a scripted model. Both arguments are source text. */
export function scriptedProject(script: string, settings = '') {
  const folder = scratchFolder();
  writeFileSync(
    join(folder, 'ganglion.config.mjs'),
    `import { MockProviderAdapter } from '${TESTING}';
    export default { providers: { mock: new MockProviderAdapter(${script}) }, ${settings} };`,
  );
  return folder;
}
