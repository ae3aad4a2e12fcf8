import { randomBytes } from 'node:crypto';
import type { Store } from '../store/store.js';

/** A random key that every process on this store agrees on. The first to ask makes it. */
export function storedKey(store: Store, name: 'tokens' | 'nodes'): Promise<string> {
  return store.table('keys').claim(name, randomBytes(32).toString('base64url'));
}
