/** A server address that is safe to print: any user, password or token is left out. */
export function withoutCredentials(url: string): string {
  return url.replace(/^([a-z][a-z0-9+.-]*:\/\/)?.*@/i, '$1').replace(/\?.*$/s, '');
}

/** Whether a host name or an IP address can be reached only from this machine. */
export function isLoopback(host: string): boolean {
  return /^(localhost\.?|(::ffff:)?127(\.\d{1,3}){3}|::1|\[::1\])$/i.test(host);
}

/** Splits a list of addresses at each comma that comes before a scheme, or after which no credentials end. */
export function addressesIn(text: string): string[] {
  return text
    .split(/,(?=\s*[a-z]+:\/\/|[^@]*$)/i)
    .map((url) => url.trim())
    .filter(Boolean);
}
