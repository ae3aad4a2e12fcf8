import { exchange, explain } from './api.js';
import { signIn, signOut, token } from './token.js';

/** Signs in with the one-time code or the token of a link, and removes that from the address bar. */
export function signInFromLink(): void {
  const fields = new URLSearchParams(location.hash.slice(1));
  const [code, given] = [fields.get('code'), fields.get('token')];
  if (code || given) history.replaceState(null, '', location.pathname);
  if (given) signIn(given);
  // A tab that follows its link a second time stays signed in.
  else if (code) exchange(code).then(signIn, (error: unknown) => token() ?? signOut(explain(error)));
}
