import type { Engine } from '../engine.js';

const LOOPBACK = /^(127(\.\d+){3}|localhost|::1)$/;
const LIFETIME_MS = 12 * 3_600_000;

/**
 * The console's address, which signs the local user in. A server that others can reach gives no token,
 * since its output may go to a shared log; nor does one whose tokens are issued elsewhere.
 */
export async function consoleLink(engine: Engine, url: string, host = '127.0.0.1'): Promise<string> {
  const page = `${url}/console/`;
  if (!LOOPBACK.test(host)) return page;
  return engine
    .issueToken({
      userId: 'console',
      uses: ['sessions', 'tasks', 'admin'],
      scopes: ['read', 'write'],
      expiresInMs: LIFETIME_MS,
    })
    .then(
      (token) => `${page}#token=${token}`,
      () => page,
    );
}
