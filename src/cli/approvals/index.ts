import type { Engine } from '../../engine.js';
import type { Config } from '../../protocol/config.js';
import type { Terminal } from '../render/terminal.js';

export function installApprovals(engine: Engine, _config: Config, _terminal: Terminal): void {
  engine.onApproval(() => ({ approved: false, reason: 'nobody is there to ask' }));
}
