import { z } from 'zod';
import type { Capability } from './frames.js';
import { encodeId } from './ids.js';
import type { Principal } from './request.js';
import type { Audience } from './tasks.js';
import { section } from './validation.js';

export const tokenUseSchema = z.enum(['neuron', 'sessions', 'tasks', 'providers', 'admin']);

export const tokenOptionsSchema = section({
  /** One of the operator's own processes. It may serve `core/*`, for every user. */
  service: z.boolean().optional(),
  userId: z.string().min(1).optional(),
  orgId: z.string().min(1).optional(),
  /** The user's attested desktop app. It may serve `desktop/*`, for that user. */
  desktop: z.boolean().optional(),
  /** Capability patterns that it may serve for others: outside the four standard namespaces, or a user's own `org/<id>/*`. */
  allow: z.array(z.string()).optional(),
  /** What the token is good for. Default: registering a neuron. */
  uses: z.array(tokenUseSchema).optional(),
  /** The tool scopes of requests made with it. Default: none. */
  scopes: z.array(z.string()).optional(),
  /** The models that it may use on the provider routes: exact names, or prefixes such as `gpt-5*`. Default: all. */
  models: z.array(z.string().min(1)).optional(),
  /** Default: 30 days. */
  expiresInMs: z.number().positive().optional(),
}).refine(
  (options) => options.service || options.userId || options.orgId,
  'needs "service", "userId" or "orgId"',
);

export type TokenOptions = z.input<typeof tokenOptionsSchema>;
export type TokenUse = z.output<typeof tokenUseSchema>;

/** What a verified token says about its holder. */
export interface Identity {
  tokenId: string;
  /** Milliseconds since the epoch. */
  expiresAt?: number;
  /** Likewise. */
  issuedAt?: number;
  service: boolean;
  desktop: boolean;
  userId?: string;
  orgId?: string;
  allow: string[];
  uses: string[];
  scopes: string[];
  /** Absent if it may use any. */
  models?: string[];
}

/** Whether a token has neither a service's nor an admin's right, so that its holder is not trusted. */
export function isConfined({ service, uses }: Identity): boolean {
  return !service && !uses.includes('admin');
}

/** Whether a token is confined, or an organisation's admin. Nothing of the operator's or of another organisation is for it. */
export function isCustomer(identity: Identity): boolean {
  return isConfined(identity) || (!identity.service && identity.orgId !== undefined);
}

/** The same for every token of one holder. */
export function holderOf({
  service,
  desktop,
  orgId,
  userId,
}: Pick<Identity, 'service' | 'desktop' | 'orgId' | 'userId'>): string {
  return JSON.stringify([service, desktop, orgId ?? null, userId ?? null]);
}

/** Why `identity` may not advertise `capability`, or nothing when it may. */
export function refusalOf(
  identity: Identity,
  { type, scope }: Pick<Capability, 'type' | 'scope'>,
): string | undefined {
  const [namespace, owner] = type.split('/');
  if (scope !== 'any' && scope.onBehalfOf !== identity.userId) {
    return `its scope names the user "${scope.onBehalfOf}", and the token is not that user's`;
  }
  const needs = (holds: boolean, who: string, wanted: 'any' | 'user') => {
    if (!holds) return `${namespace}/* needs ${who}`;
    if ((scope === 'any') === (wanted === 'any')) return undefined;
    return `${namespace}/* needs the scope ${wanted === 'any' ? '"any"' : '{ onBehalfOf: <userId> }'}`;
  };
  const isAllowed = identity.allow.some((pattern) => matches(pattern, type));
  switch (namespace) {
    case 'core':
      return needs(identity.service, 'a service token', 'any');
    case 'desktop':
      return needs(identity.desktop, 'a desktop token', 'user');
    case 'org':
      if (owner === identity.orgId && identity.userId !== undefined && !identity.service && !isAllowed)
        return `it would get colleagues' tasks, so it needs a token with no user, or with allow: ["org/${owner}/*"]`;
      return needs(owner === identity.orgId, `a token of the organisation "${owner}"`, 'any');
    case 'user':
      return needs(owner === identity.userId, `a token of the user "${owner}"`, 'user');
    default:
      if (isAllowed) return undefined;
      return `the token's allow list does not cover it; issue one with allow: ["${namespace}/*"]`;
  }
}

/** Whose tasks an admitted capability gets. */
export function audienceOf(
  identity: Identity,
  { type, scope }: Pick<Capability, 'type' | 'scope'>,
): Audience {
  if (scope !== 'any') return narrowestAudienceOf({ userId: scope.onBehalfOf, orgId: identity.orgId });
  const confined = identity.orgId !== undefined && (!identity.service || type.startsWith('org/'));
  return confined ? `org:${identity.orgId}` : 'any';
}

/** The audiences that a principal belongs to. */
export function audiencesOf({ userId, orgId }: Principal): Audience[] {
  const audiences: Audience[] = ['any'];
  if (orgId !== undefined) audiences.push(`org:${orgId}`);
  if (userId !== undefined) audiences.push(`user:${userId}`);
  if (orgId !== undefined && userId !== undefined)
    audiences.push(`member:${encodeId(orgId)}/${encodeId(userId)}`);
  return audiences;
}

/** The narrowest audience that holds all whom `owner` names. */
export function narrowestAudienceOf(owner: Principal): Audience {
  return audiencesOf(owner).at(-1) ?? 'any';
}

/** An audience as part of a key or a name. A member's ids are encoded already. */
export function encodeAudience(audience: Audience): string {
  return audience.replace(/^(org|user):(.*)/s, (_, kind: string, id: string) => `${kind}:${encodeId(id)}`);
}

/** Matches a name against a pattern that is exact, or ends in `*` to cover a prefix. */
export function matches(pattern: string, name: string): boolean {
  return pattern.endsWith('*') ? name.startsWith(pattern.slice(0, -1)) : name === pattern;
}
