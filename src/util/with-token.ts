import { hasCode } from '../protocol/errors.js';

/** Calls `use` with a token from `auth`, and once more with a fresh one if that is refused as invalid. */
export async function withToken<T>(
  auth: () => string | Promise<string>,
  use: (token: string) => Promise<T>,
): Promise<T> {
  try {
    return await use(await auth());
  } catch (error) {
    if (!hasCode(error, 'UNAUTHORIZED')) throw error;
    return use(await auth());
  }
}
