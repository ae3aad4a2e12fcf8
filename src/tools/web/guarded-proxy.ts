import { once } from 'node:events';
import { connect, createServer, type Socket } from 'node:net';
import { GanglionError } from '../../protocol/errors.js';
import { type DestinationGuard, webUrl } from './guard.js';

const MAX_CONNECTIONS = 256;

// RFC 1928. Chromium sends every host as a name, IP addresses included.
const NO_AUTHENTICATION = Buffer.from([5, 0]);
const CONNECT_BY_NAME = Buffer.from([5, 1, 0, 3]);
const GRANTED = Buffer.from([5, 0, 0, 1, 0, 0, 0, 0, 0, 0]);
const REFUSED = Buffer.from([5, 2, 0, 1, 0, 0, 0, 0, 0, 0]);

export interface ProxyListeners {
  /** A connection was refused, or could not be made. */
  onFailure(error: GanglionError): void;
  onBytes(count: number): void;
}

/**
 * A SOCKS5 proxy on loopback that connects only where the guard admits. Intercepting a browser's requests
 * would miss redirects and sockets, and leave the browser to resolve each name again.
 */
export async function startGuardedProxy(guard: DestinationGuard, { onFailure, onBytes }: ProxyListeners) {
  const sockets = new Set<Socket>();
  const track = (socket: Socket) => {
    sockets.add(socket);
    return socket.on('error', () => socket.destroy()).on('close', () => sockets.delete(socket));
  };

  async function tunnel(client: Socket): Promise<void> {
    const destination = await guard.admit(await readTarget(client));
    if (client.destroyed) return;
    const upstream = track(connect(destination));
    client.on('close', () => upstream.destroy());
    await once(upstream, 'connect');
    client.write(GRANTED);
    upstream.on('data', (chunk) => onBytes(chunk.length)).on('close', () => client.end());
    client.pipe(upstream).pipe(client);
  }

  const server = createServer((client) => {
    tunnel(track(client)).catch((error) => {
      onFailure(GanglionError.from(error, 'TOOL_FAILED'));
      client.end(REFUSED);
    });
  });
  server.maxConnections = MAX_CONNECTIONS;
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const address = server.address();
  return {
    url: `socks5://127.0.0.1:${typeof address === 'object' && address?.port}`,
    close() {
      server.close();
      for (const socket of sockets) socket.destroy();
    },
  };
}

async function readTarget(client: Socket): Promise<URL> {
  const greeting = await read(client, 2);
  await read(client, greeting.readUInt8(1));
  client.write(NO_AUTHENTICATION);
  const head = await read(client, 5);
  if (!head.subarray(0, 4).equals(CONNECT_BY_NAME))
    throw new Error('The proxy got a request that it does not serve.');
  const target = await read(client, head.readUInt8(4) + 2);
  const host = target.subarray(0, -2).toString();
  return webUrl(
    `http://${host.includes(':') ? `[${host}]` : host}:${target.readUInt16BE(target.length - 2)}`,
  );
}

function read(socket: Socket, size: number): Promise<Buffer> {
  return new Promise((resolve) => {
    const attempt = () => {
      const bytes: Buffer | null = socket.read(size);
      if (!bytes) return;
      socket.off('readable', attempt);
      resolve(bytes);
    };
    socket.on('readable', attempt);
    attempt();
  });
}
