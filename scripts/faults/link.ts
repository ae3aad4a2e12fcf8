import { once } from 'node:events';
import { connect, createServer, type Socket } from 'node:net';
import { type Frame, readNats, readResp } from './framing.js';
import { natsKind, redisKind } from './kinds.js';

export type ServerKind = 'redis' | 'nats';
/** Toward the server, or back from it. */
export type Direction = 'to' | 'from';

export interface Message {
  link: Link;
  connection: Connection;
  direction: Direction;
  kind: string;
  bytes: Buffer;
}

export interface Watcher {
  /** The kinds of NATS replies, by their subjects. */
  requests: Map<string, string>;
  /** @returns true if it has taken the message, which the link then does not pass on. */
  intercept(message: Message): boolean;
}

/** One client's connection, and the one to the server that stands for it. */
export class Connection {
  readonly held: Record<Direction, Buffer[]> = { to: [], from: [] };
  /** The server's side stays open when the client's closes, as it does while packets are still on their way. */
  lingers = false;

  constructor(
    readonly client: Socket,
    readonly server: Socket,
  ) {}

  write(direction: Direction, bytes: Buffer): void {
    const socket = direction === 'to' ? this.server : this.client;
    if (socket.writable) socket.write(bytes);
  }

  reset(): void {
    this.client.destroy();
    // What has been passed on already still arrives.
    this.server.end();
  }
}

/** A TCP proxy on loopback between one party and one server. It passes on whole messages, in order. */
export class Link {
  url = '';
  readonly #listener = createServer({ noDelay: true }, (client) => this.#accept(client));
  readonly #connections = new Set<Connection>();
  readonly #isHeld = { to: false, from: false };
  #isDown = false;

  constructor(
    readonly party: string,
    readonly server: ServerKind,
    private readonly port: number,
    private readonly watcher: Watcher,
  ) {}

  async open(): Promise<this> {
    await once(this.#listener.listen(0, '127.0.0.1'), 'listening');
    const address = this.#listener.address();
    if (address === null || typeof address === 'string') throw new Error('The system gave no TCP port.');
    this.url = `${this.server}://127.0.0.1:${address.port}`;
    return this;
  }

  /** Keeps back all that travels in these directions. */
  hold(...directions: Direction[]): void {
    for (const direction of directions) this.#isHeld[direction] = true;
  }

  /** Delivers what was kept back, and carries on. */
  release(): void {
    for (const direction of ['to', 'from'] as const) {
      this.#isHeld[direction] = false;
      for (const connection of this.#connections)
        for (const bytes of connection.held[direction].splice(0)) connection.write(direction, bytes);
    }
  }

  /** Breaks every connection, loses what was kept back, and turns new ones away. */
  goDown(): void {
    this.#isDown = true;
    for (const connection of this.#connections) connection.reset();
    this.release();
  }

  comeUp(): void {
    this.#isDown = false;
  }

  close(): void {
    this.goDown();
    this.#listener.close();
  }

  #accept(client: Socket): void {
    client.on('error', () => {});
    if (this.#isDown) return void client.destroy();
    const server = connect({ port: this.port, host: '127.0.0.1', noDelay: true }).on('error', () => {});
    const connection = new Connection(client, server);
    this.#connections.add(connection);
    client.on('close', () => connection.lingers || connection.held.to.length > 0 || server.end());
    server.on('close', () => {
      client.destroy();
      this.#connections.delete(connection);
    });
    // Redis answers in order, so a reply is of the kind of the oldest command that has none.
    const unanswered: (string | undefined)[] = [];
    const kindOf = (direction: Direction, { words }: Frame) => {
      if (this.server === 'nats') return natsKind(words, this.watcher.requests);
      if (direction === 'from') return unanswered.shift();
      unanswered.push(redisKind(words));
      return unanswered.at(-1);
    };
    this.#relay(connection, 'to', kindOf);
    this.#relay(connection, 'from', kindOf);
  }

  #relay(
    connection: Connection,
    direction: Direction,
    kindOf: (direction: Direction, frame: Frame) => string | undefined,
  ): void {
    const read = this.server === 'redis' ? readResp : readNats;
    let rest: Buffer = Buffer.alloc(0);
    (direction === 'to' ? connection.client : connection.server).on('data', (data: Buffer) => {
      rest = rest.length > 0 ? Buffer.concat([rest, data]) : data;
      for (let frame = read(rest); frame && !connection.client.destroyed; frame = read(rest)) {
        const { bytes } = frame;
        rest = rest.subarray(bytes.length);
        const kind = kindOf(direction, frame);
        if (kind && this.watcher.intercept({ link: this, connection, direction, kind, bytes })) continue;
        if (this.#isHeld[direction]) connection.held[direction].push(bytes);
        else connection.write(direction, bytes);
      }
    });
  }
}
