import { existsSync } from 'node:fs';
import { resolve } from 'node:path';
import { GanglionError } from '../protocol/errors.js';
import { capabilityTypeSchema } from '../protocol/frames.js';
import type { TokenOptions } from '../protocol/identity.js';
import { parseOrThrow } from '../protocol/validation.js';
import { printable } from '../util/printable.js';
import { type Authority, withAuthority } from './authority.js';
import { type ConfigFlags, loadConfig } from './config-file.js';

export interface IssueFlags
  extends ConfigFlags,
    Pick<TokenOptions, 'service' | 'desktop' | 'allow' | 'uses' | 'scopes' | 'models'> {
  user?: string;
  org?: string;
  expires?: number;
}

/** `ganglion token`: stdout is the token alone, so that a shell can capture it. */
export async function issue({ config, dataDir, user, org, expires, ...claims }: IssueFlags): Promise<void> {
  if (!claims.service && !user && !org)
    throw new GanglionError(
      'INVALID_INPUT',
      'Say whom the token is for: --service, --user <id> or --org <id>.',
    );
  if (claims.desktop && !user)
    throw new GanglionError('INVALID_INPUT', 'A desktop belongs to a user. Add --user <id>.');
  const options = { ...claims, userId: user, orgId: org, expiresInMs: expires };
  console.log(
    await withAuthority(await loadConfig({ config, dataDir }), ({ tokens }) => tokens.issue(options)),
  );
}

export async function revoke(tokenOrId: string, flags: ConfigFlags): Promise<void> {
  const id = await inExistingStore(flags, ({ tokens }) => tokens.revoke(tokenOrId.trim()));
  console.log(printable(`Revoked the token ${id}.`));
}

export async function revokeCapability(
  type: string,
  flags: ConfigFlags & { reason?: string },
): Promise<void> {
  await inExistingStore(flags, ({ revocations }) =>
    revocations.revokeCapability(checked(type), flags.reason),
  );
  console.log(printable(`Revoked ${type}.`));
}

export async function restoreCapability(type: string, flags: ConfigFlags): Promise<void> {
  await inExistingStore(flags, ({ revocations }) => revocations.restoreCapability(checked(type)));
  console.log(printable(`Restored ${type}. Neurons may register it again.`));
}

function checked(type: string): string {
  return parseOrThrow(capabilityTypeSchema, type, 'INVALID_INPUT', 'capability type');
}

/** A revocation made in the wrong folder would seem to succeed, and reach no gateway. */
async function inExistingStore<T>(flags: ConfigFlags, use: (authority: Authority) => Promise<T>): Promise<T> {
  const config = await loadConfig(flags);
  if (config.store.url !== undefined || existsSync(config.dataDir)) return withAuthority(config, use);
  throw new GanglionError(
    'INVALID_CONFIG',
    `There is no store at ${resolve(config.dataDir)}. Run this in the server's folder, or pass its --config or --data-dir.`,
  );
}
