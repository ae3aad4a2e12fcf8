import { once } from 'node:events';
import { createServer } from 'node:http';
import { onTestFinished } from 'vitest';

/** A web site on loopback. A route is a page's HTML, or a function of `(response, request)`. */
export async function site(routes = {}) {
  const seen = { requests: [], connections: 0 };
  const server = createServer((request, response) => {
    seen.requests.push(request);
    const route = routes[request.url.split('?')[0]];
    if (typeof route === 'function') return route(response, request);
    response.writeHead(route ? 200 : 404, { 'content-type': 'text/html' }).end(route ?? 'No such page');
  }).on('connection', () => seen.connections++);
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => {
    server.closeAllConnections();
    server.close();
  });
  const { port } = server.address();
  return Object.assign(seen, { port, host: `127.0.0.1:${port}`, url: `http://127.0.0.1:${port}` });
}

export const redirect =
  (location, status = 302) =>
  (response) =>
    response.writeHead(status, { location }).end();

export const serve =
  (type, body, headers = {}) =>
  (response) =>
    response.writeHead(200, { 'content-type': type, ...headers }).end(body);

/** Names under .test lead to loopback, and no other name leads anywhere. */
export const resolve = (name) => (name.endsWith('.test') ? ['127.0.0.1'] : []);
