import { messageOf } from '../../protocol/errors.js';
import type { ApprovalAnswer, ApprovalRequest } from '../../protocol/tool.js';
import type { Terminal } from '../render/terminal.js';
import { showCall } from './display.js';
import { describeGrant, type Grant, grantFor, keyOf } from './grant.js';
import type { Prompter } from './prompter.js';
import type { ApprovalStore, Scope } from './store.js';
import { visible } from './visible.js';

const ONCE = ['once', 'y', 'yes', 'o'] as const;
const CHOICES = [ONCE, ['session', 's'], ['project', 'p'], ['user', 'a', 'always', 'u']] as const;
const DECLINED = { approved: false, reason: 'the user said no' };

/** Decides on tool calls: by what was approved before, else by asking. */
export class CallApprover {
  readonly #sessionGrants = new Set<string>();

  constructor(
    private readonly store: ApprovalStore,
    private readonly terminal: Terminal,
  ) {}

  async decide(request: ApprovalRequest, prompter: Prompter): Promise<ApprovalAnswer> {
    const grant = grantFor(request);
    if (grant && (this.#sessionGrants.has(sessionKey(request, grant)) || this.#isSaved(grant))) return true;
    return this.terminal.paused(() =>
      this.terminal.interactive ? this.#ask(request, grant, prompter) : this.#denyUnasked(request, grant),
    );
  }

  async #ask(
    request: ApprovalRequest,
    grant: Grant | undefined,
    prompter: Prompter,
  ): Promise<ApprovalAnswer> {
    const { terminal } = this;
    showCall(terminal, request);
    if (!grant) {
      terminal.note('This command cannot be remembered.  y once · n no', 'dim');
      return (await prompter.choice('Allow? [y/N] ', [ONCE])) ? true : DECLINED;
    }
    const covered = grant.input ? 'this exact command' : visible(`every ${grant.tool} call`);
    terminal.note(
      `y once · n no · or allow ${covered} for: s this session · p this project · a all your projects`,
      'dim',
    );
    const choice = await prompter.choice('Allow? [y/a/p/s/N] ', CHOICES);
    if (choice === 'session') this.#sessionGrants.add(sessionKey(request, grant));
    if (choice === 'project' || choice === 'user') await this.#save(choice, grant);
    return choice ? true : DECLINED;
  }

  #denyUnasked({ tool }: ApprovalRequest, grant: Grant | undefined): ApprovalAnswer {
    const remedies = [
      `Run this in a terminal${grant ? ' and answer p to save the approval for this project' : ''}`,
      'pass --yes to "ganglion run" to approve every call',
      ...(grant && tool === 'run-shell' ? ['add the command to safety.shellAutoApprovePatterns'] : []),
    ];
    this.terminal.note(
      `${visible(tool)} was denied: it needs approval, and there is no terminal to ask at. ${remedies.join(', or ')}.`,
      'yellow',
    );
    return { approved: false, reason: 'there is no terminal to ask the user at' };
  }

  #isSaved(grant: Grant): boolean {
    try {
      return this.store.covers(grant);
    } catch (error) {
      this.terminal.note(`Saved approvals were not read: ${messageOf(error)}`, 'yellow');
      return false;
    }
  }

  async #save(scope: Scope, grant: Grant): Promise<void> {
    try {
      const { id } = await this.store.save(scope, grant);
      this.terminal.note(`Saved ${describeGrant(grant)}\nUndo with: ganglion approval revoke ${id}`, 'dim');
    } catch (error) {
      this.terminal.note(`Allowed once, but not saved: ${messageOf(error)}`, 'yellow');
    }
  }
}

function sessionKey({ sessionId }: ApprovalRequest, grant: Grant): string {
  return keyOf(grant) + sessionId;
}
