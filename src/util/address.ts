/** A server address that is safe to print: any user, password or token is left out. */
export function withoutCredentials(url: string): string {
  return url.replace(/^([a-z][a-z0-9+.-]*:\/\/)?.*@/i, '$1').replace(/\?.*$/, '');
}
