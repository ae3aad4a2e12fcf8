import { once } from 'node:events';
import { createServer } from 'node:http';
import { GanglionError, messageOf } from '../protocol/errors.js';
import type { WireChunk } from '../protocol/wire.js';
import { numberAt } from '../providers/plugin/fields.js';
import { comparePartially } from './assertions.js';
import type { SdkRoute } from './fixture.js';
import type { Finding } from './results.js';
import { SDK_ADAPTERS } from './sdk-adapters.js';
import { relay, type Subject } from './subject.js';

/** Serves the plugin's wire output over HTTP, and has the provider's own SDK read it. */
export async function checkRoundTrip(subject: Subject, over: AbortSignal): Promise<Finding> {
  const { fixture } = subject;
  const { sdkRequest, expectedSdkResult, providerError } = fixture;
  if (sdkRequest === undefined) return { skipped: 'no sdkRequest' };
  if (expectedSdkResult === undefined && !providerError) return { skipped: 'no expectedSdkResult' };
  const adapter = fixture.sdkAdapter ?? SDK_ADAPTERS.find((shipped) => shipped.routes(fixture));
  if (!adapter) return { skipped: `no sdkAdapter for ${fixture.protocol}` };
  const route = adapter.routes(fixture);
  if (!route) throw failure(`The SDK adapter has no route for ${fixture.protocol}. Add one to its routes().`);

  const chunks: WireChunk[] = [];
  await relay(subject, (chunk) => void chunks.push(chunk));
  const { port, requests } = await serve(chunks, route, over);
  const [outcome] = await Promise.allSettled([(async () => adapter.call(fixture, port))()]);

  if (!requests.some((request) => matches(route, request))) {
    const called = requests.map(({ method, path }) => `${method} ${path}`).join(', ') || 'nothing';
    const threw = outcome.status === 'rejected' ? ` It threw: ${messageOf(outcome.reason)}` : '';
    throw failure(`The SDK was to call ${route.method} ${route.path}, and called ${called}.${threw}`);
  }
  if (outcome.status === 'rejected') {
    if (!providerError) throw failure(`The SDK could not read the response: ${messageOf(outcome.reason)}`);
    return { mismatches: comparePartially(outcome.reason, expectedSdkResult ?? {}, 'sdkError') };
  }
  if (providerError) throw failure('The call ends in an error, but the SDK did not throw.');
  return { mismatches: comparePartially(outcome.value, expectedSdkResult, 'sdkResult') };
}

const failure = (message: string) => new GanglionError('VALIDATION_FAILED', message);

/** Answers `route` on a free loopback port until `over` aborts, and notes every request. */
async function serve(chunks: WireChunk[], route: SdkRoute, over: AbortSignal) {
  over.throwIfAborted();
  const requests: SdkRoute[] = [];
  const server = createServer(async (incoming, response) => {
    const request = { method: incoming.method ?? '', path: incoming.url?.split('?')[0] ?? '' };
    requests.push(request);
    try {
      await once(incoming.resume(), 'end');
      if (!matches(route, request)) return void response.writeHead(404).end();
      response.writeHead(chunks[0]?.status ?? 200, chunks[0]?.headers);
      for (const { body, done } of chunks) {
        response.write(body);
        if (done) break;
      }
      response.end();
    } catch {
      // A status, header or body that HTTP cannot carry. The SDK sees a broken connection.
      response.destroy();
    }
  });
  over.addEventListener('abort', () => server.close().closeAllConnections());
  await once(server.listen(0, '127.0.0.1'), 'listening');
  return { port: numberAt(server.address(), 'port') ?? 0, requests };
}

/** Knows our own `{name}`, and the `:name`, `*` and `\:` of routes that were written for Express. */
function matches(route: SdkRoute, request: SdkRoute): boolean {
  const pattern = route.path.replace(/\?.*/, '').replace(/\{\w+\}|(?<=\/):\w+|\*\w*|\\?[^\w/]/g, (token) => {
    if (token.startsWith('*')) return '.*';
    return /^[{:]\w/.test(token) ? '[^/]+' : `\\${token.at(-1)}`;
  });
  return route.method.toUpperCase() === request.method && new RegExp(`^${pattern}/?$`).test(request.path);
}
