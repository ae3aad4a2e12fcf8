import type { Readable } from 'node:stream';

/** A successful response whose body is still a Node stream. It becomes a web stream only if someone asks for one. */
export class LightResponse extends Response {
  #web: Response | undefined;
  #chunks: AsyncIterator<Uint8Array, undefined> | undefined;
  #isCancelled = false;

  constructor(
    private readonly source: Readable,
    init: ResponseInit,
  ) {
    super(null, init);
  }

  override get body(): Response['body'] {
    return this.#asWeb().body;
  }

  override text(): Promise<string> {
    return this.#asWeb().text();
  }

  override json(): Promise<unknown> {
    return this.#asWeb().json();
  }

  override arrayBuffer(): Promise<ArrayBuffer> {
    return this.#asWeb().arrayBuffer();
  }

  async read(): Promise<Uint8Array | undefined> {
    this.#chunks ??= this.source[Symbol.asyncIterator]();
    try {
      return (await this.#chunks.next()).value;
    } catch (error) {
      if (this.#isCancelled) return undefined;
      throw error;
    }
  }

  cancel(): void {
    this.#isCancelled = true;
    this.source.destroy();
  }

  /** An SDK may look at `body` and leave it unread, so the stream takes nothing ahead of its reader. */
  #asWeb(): Response {
    const pull = async (controller: ReadableStreamDefaultController<Uint8Array>) => {
      const chunk = await this.read();
      if (chunk) controller.enqueue(chunk);
      else if (!this.#isCancelled) controller.close();
    };
    this.#web ??= new Response(
      new ReadableStream({ pull, cancel: () => this.cancel() }, { highWaterMark: 0 }),
    );
    return this.#web;
  }
}
