import { once } from 'node:events';
import { createServer } from 'node:http';
import { createInspector } from '@statelyai/inspect';
import { type WebSocket, WebSocketServer } from 'ws';
import type { InspectionEvent, Observer } from 'xstate';
import { GanglionError, messageOf } from '../../protocol/errors.js';
import { randomId } from '../../protocol/ids.js';
import { InspectionFeed } from './feed.js';
import { PAGE, STATELY } from './page.js';

const MAX_EVENT_BYTES = 4 * 1024 * 1024;
/** A viewer that falls this far behind is dropped. */
const MAX_UNREAD_BYTES = 64 * 1024 * 1024;
/** The library's default of 10 cuts nested charts short. */
const SERIALISATION_DEPTH = 64;

export interface RelayOptions {
  /** Default: a free one. */
  port?: number;
  /** Passes on every string. By default only ids and the names of states and events reach Stately's page. */
  showText?: boolean;
}

export interface Relay {
  /** The page to open. Its path is a secret. */
  url: string;
  /** Where another process sends its events: `createWebSocketInspector({ url: feedUrl })`. */
  feedUrl: string;
  /** For an `Engine` or `Neuron` in this process. */
  inspect: Observer<InspectionEvent>;
  close(): Promise<void>;
}

export async function listenForViewers({ port = 0, showText = false }: RelayOptions): Promise<Relay> {
  const feed = new InspectionFeed(showText);
  const base = `/${randomId()}/`;
  const server = createServer((request, response) => {
    if (request.url !== base) return void response.writeHead(404).end();
    response.writeHead(200, {
      'content-type': 'text/html; charset=utf-8',
      'content-security-policy': `frame-src ${STATELY}; frame-ancestors 'none'`,
      'referrer-policy': 'no-referrer',
    });
    response.end(PAGE);
  });
  server.unref().on('connection', (connection) => connection.unref());
  const sockets = new WebSocketServer({ noServer: true, maxPayload: MAX_EVENT_BYTES });
  const roles = new Map([
    [`${base}view`, show],
    [`${base}feed`, hear],
  ]);
  server.on('upgrade', (request, stream, head) => {
    const role = roles.get(request.url ?? '');
    if (!role) return void stream.destroy();
    sockets.handleUpgrade(request, stream, head, (socket) =>
      role(
        socket.on('error', () => socket.terminate()),
        feed,
      ),
    );
  });

  await once(server.listen(port, '127.0.0.1'), 'listening').catch((cause: unknown) => {
    const message = `The inspector's relay cannot listen on port ${port} (${messageOf(cause)}). Choose another.`;
    throw new GanglionError('INVALID_CONFIG', message, { cause });
  });
  const address = server.address();
  const at = `127.0.0.1:${typeof address === 'object' ? address?.port : port}${base}`;
  return {
    url: `http://${at}`,
    feedUrl: `ws://${at}feed`,
    inspect: createInspector(feed.source(), { serializationDepthLimit: SERIALISATION_DEPTH }).inspect,
    async close() {
      for (const socket of sockets.clients) socket.terminate();
      server.close().closeAllConnections();
    },
  };
}

function show(socket: WebSocket, feed: InspectionFeed): void {
  const stop = feed.watch((json) =>
    socket.bufferedAmount > MAX_UNREAD_BYTES ? socket.terminate() : socket.send(json),
  );
  socket.on('close', stop);
}

function hear(socket: WebSocket, feed: InspectionFeed): void {
  const source = feed.source();
  socket.on('close', source.close).on('message', (data) => {
    try {
      source.send(JSON.parse(String(data)));
    } catch {
      socket.close(1007, 'An inspection event must be JSON.');
    }
  });
}
