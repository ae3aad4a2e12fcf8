import { createHash } from 'node:crypto';
import type { JWTPayload, JWTVerifyGetKey } from 'jose';
import { z } from 'zod';
import type { Config } from '../config/config.js';
import { GanglionError, hasCode, messageOf } from '../protocol/errors.js';
import { type Identity, type TokenOptions, type TokenUse, tokenOptionsSchema } from '../protocol/identity.js';
import { randomId } from '../protocol/ids.js';
import { parseOrThrow } from '../protocol/validation.js';
import type { Store } from '../store/store.js';
import { type Clock, systemClock } from '../util/clock.js';
import { storedKey } from './keys.js';
import type { Revocations } from './revocations.js';

const OWN_ALGORITHM = 'HS256';
const LIFETIME_MS = 30 * 24 * 3_600_000;
/** A signature is checked once in this time. Expiry and revocation are checked on every use. */
const TRUST_MS = 60_000;
const MAX_TRUSTED = 10_000;

const names = z.array(z.string());

const claimsSchema = z
  .object({
    jti: z.string().optional(),
    exp: z.number().optional(),
    iat: z.number().optional(),
    sub: z.string().min(1).optional(),
    orgId: z.string().min(1).optional(),
    service: z.boolean().default(false),
    desktop: z.boolean().default(false),
    allow: names.default([]),
    uses: names.default(['neuron']),
    scopes: names.default([]),
    models: names.optional(),
  })
  .refine(({ service, sub, orgId }) => service || sub || orgId, 'it names no service, user or organisation');

/** Issues and verifies the JWTs that say who a caller is and what for. jose loads on first use. */
export class Tokens {
  readonly #trusted = new Map<string, { identity: Identity; until: number }>();
  #key: Uint8Array | undefined;
  #remoteKeys: JWTVerifyGetKey | undefined;

  constructor(
    private readonly config: Config['gateway'],
    private readonly store: Store,
    private readonly revocations: Revocations,
    private readonly clock: Clock = systemClock,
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
      .setProtectedHeader({ alg: OWN_ALGORITHM })
      .setJti(randomId())
      .setAudience(this.config.audience)
      .setIssuedAt(await this.revocations.issueTimeFor({ userId, orgId: claims.orgId }))
      .setExpirationTime(Math.ceil((this.clock.now() + (expiresInMs ?? LIFETIME_MS)) / 1000))
      .sign(await this.#signingKey());
  }

  /** Whose a token is, even if it has been revoked. Rejects with `UNAUTHORIZED` if it is not genuine or has expired. */
  async identify(token: string): Promise<Identity> {
    const trusted = this.#trusted.get(token);
    return trusted && trusted.until > this.clock.now() ? trusted.identity : this.#authenticate(token);
  }

  /** Rejects with `UNAUTHORIZED` for a bad token, and `FORBIDDEN` for one that is not good for `use`. */
  async verify(token: string, use: TokenUse): Promise<Identity> {
    const identity = await this.identify(token);
    if (await this.revocations.covers(identity)) throw invalid('it was revoked');
    // An admin may do all that a client may, but serving as a neuron is always granted by name.
    if (identity.uses.includes(use) || (use !== 'neuron' && identity.uses.includes('admin'))) return identity;
    throw new GanglionError(
      'FORBIDDEN',
      `The token is not good for "${use}". Issue one with uses: ["${use}"].`,
    );
  }

  /** Revokes a token, given whole or by its id (`jti`). @returns that id. */
  async revoke(given: string): Promise<string> {
    // Pasted with a space or its scheme, a token would pass for an id, and stay good.
    const tokenOrId = given.trim().replace(/^Bearer +/i, '');
    const { decodeJwt } = await import('jose');
    let payload: JWTPayload = { jti: tokenOrId };
    try {
      if (tokenOrId === '' || tokenOrId.startsWith('eyJ')) payload = decodeJwt(tokenOrId);
    } catch (error) {
      throw new GanglionError(
        'INVALID_INPUT',
        `That is not a whole token (${messageOf(error)}). Pass all of it, or its jti.`,
      );
    }
    const tokenId = payload.jti ?? digestOf(tokenOrId);
    await this.revocations.revokeToken(tokenId, payload.exp && payload.exp * 1000);
    return tokenId;
  }

  async #authenticate(token: string): Promise<Identity> {
    const parsed = claimsSchema.safeParse(await this.#verifySignature(token));
    if (!parsed.success)
      throw invalid(parsed.error.issues.map(({ path, message }) => [...path, message].join(': ')).join('; '));
    const { jti = digestOf(token), exp, iat, sub, ...claims } = parsed.data;
    const issuedAt = iat && Math.round(iat * 1000);
    const identity = { ...claims, tokenId: jti, userId: sub, issuedAt, expiresAt: exp && exp * 1000 };
    if (this.#trusted.size >= MAX_TRUSTED) this.#trusted.clear();
    this.#trusted.set(token, {
      identity,
      until: Math.min(this.clock.now() + TRUST_MS, identity.expiresAt ?? Number.POSITIVE_INFINITY),
    });
    return identity;
  }

  async #verifySignature(token: string): Promise<JWTPayload> {
    const { jwtVerify, decodeProtectedHeader, createRemoteJWKSet } = await import('jose');
    const { jwksUrl, audience, issuer } = this.config;
    const currentDate = new Date(this.clock.now());
    try {
      if (jwksUrl === undefined || decodeProtectedHeader(token).alg === OWN_ALGORITHM) {
        return (
          await jwtVerify(token, await this.#signingKey(), {
            audience,
            currentDate,
            algorithms: [OWN_ALGORITHM],
          })
        ).payload;
      }
      this.#remoteKeys ??= reportingOutages(createRemoteJWKSet(new URL(jwksUrl)));
      const checks = { audience, issuer, currentDate, requiredClaims: ['exp'] };
      return (await jwtVerify(token, this.#remoteKeys, checks)).payload;
    } catch (error) {
      throw error instanceof GanglionError ? error : invalid(messageOf(error));
    }
  }

  async #signingKey(): Promise<Uint8Array> {
    this.#key ??= new TextEncoder().encode(this.config.secret ?? (await storedKey(this.store, 'tokens')));
    return this.#key;
  }
}

/** A key set that cannot be fetched says nothing about the token, so the caller is told to come back. */
function reportingOutages(keys: JWTVerifyGetKey): JWTVerifyGetKey {
  const ABOUT_THE_TOKEN = [
    'ERR_JWKS_NO_MATCHING_KEY',
    'ERR_JWKS_MULTIPLE_MATCHING_KEYS',
    'ERR_JOSE_NOT_SUPPORTED',
  ];
  return async (header, token) => {
    try {
      return await keys(header, token);
    } catch (error) {
      if (ABOUT_THE_TOKEN.some((code) => hasCode(error, code))) throw error;
      throw new GanglionError(
        'GATEWAY_UNAVAILABLE',
        `The keys at gateway.jwksUrl could not be fetched (${messageOf(error)}).`,
      );
    }
  };
}

/** Stands in for a missing `jti`. The signature is left out, since it can be written in more than one way. */
function digestOf(token: string): string {
  return createHash('sha256')
    .update(token.slice(0, token.lastIndexOf('.')))
    .digest('hex');
}

function invalid(why: string): GanglionError {
  return new GanglionError('UNAUTHORIZED', `The token is not valid (${why}). Issue a new one.`);
}
