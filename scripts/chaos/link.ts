import { once } from 'node:events';
import { connect, createServer, type Socket } from 'node:net';

type Way = 'requests' | 'replies';

/** What each fault of a link does to the bytes that travel each way. */
const FATES = {
  partition: { requests: 'lost', replies: 'lost' },
  'requests lost': { requests: 'lost', replies: 'passed' },
  'replies lost': { requests: 'passed', replies: 'lost' },
  stall: { requests: 'held', replies: 'held' },
} as const;

export type LinkFault = keyof typeof FATES;
export const LINK_FAULTS: LinkFault[] = ['partition', 'requests lost', 'replies lost', 'stall'];

/** A TCP proxy on loopback, between one node and one server. Neither end is told of a fault while it lasts. */
export class Link {
  url = '';
  /** Sees the node's bytes as they reach the server. */
  onRequest: ((bytes: Buffer) => void) | undefined;
  readonly #listener = createServer({ noDelay: true });
  readonly #sockets = new Set<Socket>();
  #fault: LinkFault | undefined;
  /** What is to happen when the fault ends, in order. */
  #afterwards: (() => void)[] = [];

  static async to(server: { url: string; port: number }): Promise<Link> {
    const link = new Link();
    const listener = link.#listener.listen(0, '127.0.0.1');
    listener.on('connection', (client) => {
      const upstream = connect({ port: server.port, host: '127.0.0.1', noDelay: true });
      link.#relay('requests', client, upstream);
      link.#relay('replies', upstream, client);
    });
    await once(listener, 'listening');
    const address = listener.address();
    if (address === null || typeof address === 'string') throw new Error('The system gave no TCP port.');
    link.url = `${new URL(server.url).protocol}//127.0.0.1:${address.port}`;
    return link;
  }

  harm(fault: LinkFault): void {
    this.#fault = fault;
  }

  /** Delivers what was held. A connection that has lost bytes is closed, since TCP delivers no stream with a hole. */
  heal(): void {
    this.#fault = undefined;
    for (const act of this.#afterwards.splice(0)) act();
  }

  close(): void {
    this.#listener.close();
    for (const socket of this.#sockets) socket.destroy();
  }

  #relay(way: Way, from: Socket, to: Socket): void {
    const fate = () => (this.#fault ? FATES[this.#fault][way] : 'passed');
    const deliver = (act: () => void) => (fate() === 'passed' ? act() : this.#afterwards.push(act));
    this.#sockets.add(from);
    from.on('data', (bytes) => {
      if (fate() === 'lost') this.#afterwards.push(() => from.destroy());
      else
        deliver(() => {
          if (way === 'requests' && to.writable) this.onRequest?.(bytes);
          to.write(bytes);
        });
    });
    // An error is followed by a close, which is passed on.
    from.on('error', () => {});
    from.on('close', () => {
      this.#sockets.delete(from);
      deliver(() => to.destroySoon());
    });
  }
}
