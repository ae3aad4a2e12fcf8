import { existsSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

const MANIFEST = new URL('../../package.json', import.meta.url);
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
  const { exports }: { exports: Record<string, string> } = createRequire(MANIFEST)('./package.json');
  return Object.entries(exports).map(([entry, file]) => [
    `ganglion${entry.slice(1)}`,
    fileURLToPath(new URL(file, MANIFEST)),
  ]);
}

function sdksMissingFor(path: string): [string, string][] {
  return SDKS.flatMap((name) => {
    const ours = !folderOf(name, path) && folderOf(name, MANIFEST);
    return ours ? [[name, ours]] : [];
  });
}

function folderOf(name: string, importer: string | URL): string | undefined {
  const places = createRequire(importer).resolve.paths(name) ?? [];
  return places.map((place) => join(place, name)).find((folder) => existsSync(folder));
}
