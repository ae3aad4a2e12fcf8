import { GanglionError } from '../../protocol/errors.js';
import { printable, printableJson } from '../../util/printable.js';
import { type ConfigFlags, loadConfig } from '../config-file.js';
import { describeGrant } from './grant.js';
import { ApprovalStore, type SavedApproval, SCOPES, type Scope } from './store.js';

export interface ApprovalFlags extends ConfigFlags {
  /** Default: both. */
  scope?: Scope;
  json?: boolean;
}

const scopesOf = ({ scope }: ApprovalFlags) => (scope ? [scope] : SCOPES);

/** `ganglion approval list` */
export async function listApprovals(flags: ApprovalFlags): Promise<void> {
  const store = new ApprovalStore(await loadConfig(flags));
  const approvals = scopesOf(flags).flatMap((scope) => store.list(scope));
  console.log(flags.json ? printableJson({ approvals }, 2) : rowsOf(approvals) || 'No saved approvals.');
  for (const scope of scopesOf(flags)) {
    const ignored = store.countIgnored(scope);
    if (ignored === 0) continue;
    const why = 'They are damaged, or were saved by someone else or for another folder.';
    console.error(printable(`Lines ignored in ${store.paths[scope]}: ${ignored}. ${why}`));
  }
}

/** `ganglion approval revoke <id>` */
export async function revokeApproval(id: string, flags: ApprovalFlags): Promise<void> {
  const revoked = await revoke(flags, (approval) => approval.id === id);
  if (revoked.length === 0) {
    const message = `No ${flags.scope ?? 'saved'} approval has the id "${id}". See: ganglion approval list`;
    throw new GanglionError('NOT_FOUND', message);
  }
  report(revoked, flags);
}

/** `ganglion approval clear` */
export async function clearApprovals(flags: ApprovalFlags): Promise<void> {
  report(await revoke(flags, () => true), flags);
}

async function revoke(flags: ApprovalFlags, matches: (approval: SavedApproval) => boolean) {
  const store = new ApprovalStore(await loadConfig(flags));
  const revoked: SavedApproval[] = [];
  for (const scope of scopesOf(flags)) revoked.push(...(await store.remove(scope, matches)));
  return revoked;
}

function report(revoked: SavedApproval[], { json }: ApprovalFlags): void {
  if (json) console.log(printableJson({ revoked }, 2));
  else console.log(revoked.length > 0 ? `Revoked:\n${rowsOf(revoked)}` : 'No saved approvals.');
}

function rowsOf(approvals: SavedApproval[]): string {
  return approvals
    .map((saved) =>
      [saved.id, saved.scope.padEnd(7), saved.createdAt.slice(0, 10), describeGrant(saved)].join('  '),
    )
    .join('\n');
}
