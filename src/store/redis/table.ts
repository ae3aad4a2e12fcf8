import { z } from 'zod';
import { decodeId, encodeId } from '../../protocol/ids.js';
import type { Table } from '../store.js';
import type { Script } from './client.js';

const strings = z.array(z.string());

export class RedisTable implements Table {
  constructor(
    private readonly script: Script,
    private readonly tag: string,
  ) {}

  async get(key: string): Promise<string | undefined> {
    const value = await this.#run('get', key);
    return typeof value === 'string' ? value : undefined;
  }

  async set(key: string, value: string, { ttlMs }: { ttlMs?: number } = {}): Promise<void> {
    await this.#run('set', key, value, ttlMs);
  }

  async claim(key: string, value: string, { ttlMs }: { ttlMs?: number } = {}): Promise<string> {
    return String(await this.#run('claim', key, value, ttlMs));
  }

  async replace(
    key: string,
    from: string | undefined,
    to: string,
    { ttlMs }: { ttlMs?: number } = {},
  ): Promise<boolean> {
    return (await this.#run('replace', key, to, ttlMs, from)) !== 0;
  }

  async delete(key: string, { ifValue }: { ifValue?: string } = {}): Promise<void> {
    await this.#run(ifValue === undefined ? 'delete' : 'release', key, ifValue);
  }

  async entries(): Promise<[string, string][]> {
    const flat = strings.parse(await this.#run('entries', ''));
    return Array.from({ length: flat.length / 2 }, (_, i) => [
      decodeId(flat[2 * i] ?? ''),
      flat[2 * i + 1] ?? '',
    ]);
  }

  #run(operation: string, key: string, value = '', ttlMs?: number, from?: string): Promise<unknown> {
    return this.script(
      [this.tag, `${this.tag}:expiries`],
      [operation, encodeId(key), value, ttlMs ?? '', ...(from === undefined ? [] : [from])],
    );
  }
}
