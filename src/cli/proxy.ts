import { GanglionError } from '../protocol/errors.js';

const LOOPBACK = ['localhost', '127.0.0.1', '[::1]', '0.0.0.0'];

/**
 * Sends `fetch`, and so every model call, through the proxy that the environment names.
 * Call it before the configuration loads, so that a dispatcher which that installs takes its place.
 * The web tools do not use `fetch`: their guard must choose the address that is connected to.
 */
export async function useProxy(): Promise<void> {
  const exempt = variable('no_proxy')?.value.split(/[,\s]+/) ?? [];
  if (exempt.includes('*')) return;
  const [http, https] = [proxyIn('http_proxy'), proxyIn('https_proxy')];
  if (!http && !https) return;
  // A proxy on another machine cannot reach a server on this one, such as Ollama.
  if ([http, https].some((proxy) => proxy && !LOOPBACK.includes(proxy.hostname))) exempt.push(...LOOPBACK);
  const { EnvHttpProxyAgent, setGlobalDispatcher } = await import('undici');
  setGlobalDispatcher(
    new EnvHttpProxyAgent({
      httpProxy: http?.href ?? '',
      httpsProxy: https?.href ?? '',
      noProxy: exempt.join(','),
      // Many proxies allow a tunnel only to port 443, so plain HTTP is forwarded instead.
      proxyTunnel: false,
      // The engine's own time limits apply, as they do without a proxy.
      headersTimeout: 0,
      bodyTimeout: 0,
    }),
  );
}

/** As in curl, the lower-case name comes first. An empty value counts as unset. */
function variable(lowerCase: string): { name: string; value: string } | undefined {
  return [lowerCase, lowerCase.toUpperCase()]
    .map((name) => ({ name, value: process.env[name]?.trim() ?? '' }))
    .find(({ value }) => value !== '');
}

function proxyIn(lowerCase: string): URL | undefined {
  const found = variable(lowerCase);
  if (!found) return undefined;
  const url = URL.parse(found.value.includes('://') ? found.value : `http://${found.value}`);
  if (url && /^(https?|socks5?):$/.test(url.protocol)) return url;
  // The value is not quoted, since it may hold a password.
  throw new GanglionError(
    'INVALID_CONFIG',
    `${found.name} is not the address of a proxy. Give one such as http://proxy.example.com:3128, or unset it.`,
  );
}
