import { GanglionError, hasCode } from '../protocol/errors.js';

/**
 * Loads an optional peer dependency.
 *
 * @param feature What needs it, as the user knows it.
 * @param packages What to give `npm install`.
 * @throws `MISSING_DEPENDENCY`, with the install command.
 * @example await loadOptional('QdrantVectorStore', '@qdrant/js-client-rest', () => import('@qdrant/js-client-rest'));
 */
export async function loadOptional<T>(feature: string, packages: string, load: () => Promise<T>): Promise<T> {
  try {
    return await load();
  } catch (cause) {
    if (!hasCode(cause, 'ERR_MODULE_NOT_FOUND') && !hasCode(cause, 'MODULE_NOT_FOUND')) throw cause;
    const message = `${feature} needs a package that is not installed. Run: npm install ${packages}`;
    throw new GanglionError('MISSING_DEPENDENCY', message, { cause });
  }
}
