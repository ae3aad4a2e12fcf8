import { createHash, randomBytes } from 'node:crypto';
import { z } from 'zod';
import { GanglionError } from '../protocol/errors.js';
import { type TokenOptions, tokenOptionsSchema } from '../protocol/identity.js';
import { randomId } from '../protocol/ids.js';
import { parseOrThrow } from '../protocol/validation.js';
import type { Store, Table } from '../store/store.js';
import type { Clock } from '../util/clock.js';
import type { Tokens } from './tokens.js';

export const SIGN_IN_TABLE = 'sign-in-codes';

const CODE_TTL_MS = 10 * 60_000;

const unusedSchema = z.object({ expiresAt: z.number(), options: tokenOptionsSchema });

/** Codes that can each be exchanged for a token once, on any node. The store holds neither a code nor its token. */
export class SignInCodes {
  readonly #table: Table;

  constructor(
    store: Store,
    private readonly tokens: Tokens,
    private readonly clock: Clock,
  ) {
    this.#table = store.table(SIGN_IN_TABLE);
  }

  async issue(given: TokenOptions): Promise<string> {
    const options = parseOrThrow(tokenOptionsSchema, given, 'INVALID_INPUT', 'token options');
    const code = randomBytes(24).toString('base64url');
    const unused = JSON.stringify({ expiresAt: this.clock.now() + CODE_TTL_MS, options });
    // Unlike a `set`, a claim that arrives a second time cannot bring a used code back.
    await this.#table.claim(keyOf(code), unused, { ttlMs: CODE_TTL_MS });
    return code;
  }

  /** @returns the token. @throws `UNAUTHORIZED` for a code that is unknown, used or too old. */
  async redeem(code: string): Promise<string> {
    const key = keyOf(code);
    const stored = await this.#table.get(key);
    const unused = unusedSchema.safeParse(JSON.parse(stored ?? 'null')).data;
    if (unused && unused.expiresAt > this.clock.now()) {
      const used = JSON.stringify({ usedBy: randomId() });
      await this.#table.replace(key, stored, used, { ttlMs: CODE_TTL_MS });
      // A call that was sent twice says that it changed nothing, so the value tells who came first.
      if ((await this.#table.get(key)) === used) return this.tokens.issue(unused.options);
    }
    throw new GanglionError(
      'UNAUTHORIZED',
      'This sign-in link has been used, or has expired. Paste a token instead.',
    );
  }
}

function keyOf(code: string): string {
  return createHash('sha256').update(code).digest('hex');
}
