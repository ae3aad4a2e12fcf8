import { once } from 'node:events';
import { createServer } from 'node:http';
import { json } from 'node:stream/consumers';
import { onTestFinished } from 'vitest';

const UUID = /^[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}$/;
export const cosine = (a, b) =>
  a.reduce((sum, x, i) => sum + x * b[i], 0) / Math.hypot(...a) / Math.hypot(...b);

/** The part of Qdrant's REST API that the store uses, on loopback, under an optional path. */
export async function fakeQdrant({ apiKey = undefined, base = '' } = {}) {
  const collections = new Map();

  function answer(route, name, body) {
    if (route === 'GET ' && !name)
      return [200, { collections: [...collections.keys()].map((name) => ({ name })) }];
    if (route === 'PUT ') {
      if (collections.has(name)) return [409];
      collections.set(name, { size: body.vectors.size, points: new Map() });
      return [200, true];
    }
    if (!collections.has(name)) return [404];
    const { size, points } = collections.get(name);
    const selected = [...points.values()].filter(({ payload }) =>
      (body.filter?.must ?? []).every(({ key, match }) => payload[key] === match.value),
    );
    switch (route) {
      case 'PUT /index':
        return [200, {}];
      case 'PUT /points':
        if (body.points.some(({ id, vector }) => !UUID.test(id) || vector.length !== size)) return [400];
        for (const point of body.points) points.set(point.id, point);
        return [200, {}];
      case 'POST /points/count':
        return [200, { count: selected.length }];
      case 'POST /points/delete':
        for (const id of body.points ?? selected.map(({ id }) => id)) points.delete(id);
        return [200, {}];
      case 'POST /points/query': {
        const scored = selected.map(({ id, vector, payload }) => ({
          id,
          payload,
          score: cosine(vector, body.query),
        }));
        return [200, { points: scored.sort((a, b) => b.score - a.score).slice(0, body.limit) }];
      }
      default:
        return [400];
    }
  }

  const server = createServer(async (request, response) => {
    const body = await json(request).catch(() => ({}));
    const path = new RegExp(`^${base}/collections/?([^/?]*)([^?]*)`).exec(request.url);
    const allowed = path && request.headers['api-key'] === apiKey;
    const [status, result] = allowed ? answer(`${request.method} ${path[2]}`, path[1], body) : [403];
    response.writeHead(status, { 'content-type': 'application/json' }).end(JSON.stringify({ result }));
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => {
    server.closeAllConnections();
    server.close();
  });
  return { url: `http://127.0.0.1:${server.address().port}${base}`, collections };
}
