import type { BuiltinGroup } from '../host.js';
import { TerminalBackend } from './backend.js';
import { gitBuiltins } from './git.js';
import { runCheck } from './run-check.js';
import { runShell } from './run-shell.js';

export const builtins: BuiltinGroup = (host) => {
  const terminal = new TerminalBackend({ env: host.config.tools.shell.env });
  return {
    'run-shell': runShell(host, terminal),
    'run-typecheck': runCheck('typecheck', host, terminal),
    'run-tests': runCheck('tests', host, terminal),
    ...gitBuiltins(host),
  };
};
