import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { scratchFolder } from '../support/folders.js';

/** A scratch folder whose configuration has a scripted model. Both arguments are source text. */
export function scriptedProject(script: string, settings = '') {
  const folder = scratchFolder();
  writeFileSync(
    join(folder, 'ganglion.config.ts'),
    `import { MockProviderAdapter } from 'ganglion/testing';
    export default { providers: { mock: new MockProviderAdapter(${script}) }, ${settings} };`,
  );
  return folder;
}
