const KEY = 'ganglion-token';

/** Fires at each change. After signing out, its `detail` may say why. */
export const TOKEN_CHANGED = 'ganglion-token-changed';

/** The token lasts as long as the tab. */
export const token = (): string | null => sessionStorage.getItem(KEY);

export function signIn(given: string): void {
  sessionStorage.setItem(KEY, given.trim());
  dispatchEvent(new CustomEvent(TOKEN_CHANGED));
}

export function signOut(reason?: string): void {
  sessionStorage.removeItem(KEY);
  dispatchEvent(new CustomEvent(TOKEN_CHANGED, { detail: reason }));
}
