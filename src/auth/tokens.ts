import { z } from 'zod';
import type { Config } from '../protocol/config.js';
import { GanglionError, messageOf } from '../protocol/errors.js';
import {
  type Identity,
  type TokenOptions,
  type TokenUse,
  tokenOptionsSchema,
  tokenUseSchema,
} from '../protocol/identity.js';
import { newId } from '../protocol/ids.js';
import { parseOrThrow } from '../protocol/validation.js';
import type { Store } from '../store/store.js';
import { storedKey } from './keys.js';

const AUDIENCE = 'ganglion';
const ALGORITHM = 'HS256';
const LIFETIME_MS = 30 * 24 * 3_600_000;

const claimsSchema = z.object({
  jti: z.string(),
  exp: z.number().optional(),
  sub: z.string().optional(),
  orgId: z.string().optional(),
  service: z.boolean().default(false),
  desktop: z.boolean().default(false),
  allow: z.array(z.string()).default([]),
  uses: z.array(tokenUseSchema).default(['neuron']),
  scopes: z.array(z.string()).default([]),
});

/** Issues and verifies the JWTs that say who a caller is and what for. jose loads on first use. */
export class Tokens {
  #key: Uint8Array | undefined;

  constructor(
    private readonly config: Config['gateway'],
    private readonly store: Store,
  ) {}

  async issue(options: TokenOptions): Promise<string> {
    const { userId, expiresInMs, ...claims } = parseOrThrow(
      tokenOptionsSchema,
      options,
      'INVALID_INPUT',
      'token options',
    );
    const { SignJWT } = await import('jose');
    return new SignJWT({ ...claims, sub: userId })
      .setProtectedHeader({ alg: ALGORITHM })
      .setJti(newId())
      .setAudience(AUDIENCE)
      .setIssuedAt()
      .setExpirationTime(Math.ceil((Date.now() + (expiresInMs ?? LIFETIME_MS)) / 1000))
      .sign(await this.#signingKey());
  }

  /** Rejects with `UNAUTHORIZED` for a bad token, and `FORBIDDEN` for one that is not good for `use`. */
  async verify(token: string, use: TokenUse): Promise<Identity> {
    const [{ jwtVerify }, key] = await Promise.all([import('jose'), this.#signingKey()]);
    const { jti, exp, sub, ...claims } = await jwtVerify(token, key, {
      audience: AUDIENCE,
      algorithms: [ALGORITHM],
    })
      .then(({ payload }) => claimsSchema.parse(payload))
      .catch((error: unknown) => {
        throw new GanglionError(
          'UNAUTHORIZED',
          `The token is not valid (${messageOf(error)}). Issue a new one.`,
        );
      });
    if (!claims.uses.includes(use)) {
      throw new GanglionError(
        'FORBIDDEN',
        `The token is not good for "${use}". Issue one with uses: ["${use}"].`,
      );
    }
    return { ...claims, tokenId: jti, userId: sub, expiresAt: exp && exp * 1000 };
  }

  async #signingKey(): Promise<Uint8Array> {
    this.#key ??= new TextEncoder().encode(this.config.secret ?? (await storedKey(this.store, 'tokens')));
    return this.#key;
  }
}
