import { existsSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import { manifest, packagePath } from './own-package.js';

const SDKS = ['openai', '@anthropic-ai/sdk', '@google/genai', 'ollama'];

/**
 * The default export of a user's TypeScript or JavaScript file, given its absolute path.
 * It may import `ganglion` and the providers' SDKs even when we are installed globally.
 */
export async function importUserModule(path: string): Promise<unknown> {
  const { createJiti } = await import('jiti');
  const alias = Object.fromEntries([...ownEntries(), ...sdksMissingFor(path)]);
  return createJiti(path, { alias }).import(path, { default: true });
}

/** Always the running copy's, so that the user's classes and ours are the same ones. */
function ownEntries(): [string, string][] {
  return Object.entries(manifest().exports).map(([entry, file]) => [
    `ganglion${entry.slice(1)}`,
    packagePath(file),
  ]);
}

function sdksMissingFor(path: string): [string, string][] {
  return SDKS.flatMap((name) => {
    const ours = !folderOf(name, path) && folderOf(name, import.meta.url);
    return ours ? [[name, ours]] : [];
  });
}

function folderOf(name: string, importer: string): string | undefined {
  const places = createRequire(importer).resolve.paths(name) ?? [];
  return places.map((place) => join(place, name)).find((folder) => existsSync(folder));
}
