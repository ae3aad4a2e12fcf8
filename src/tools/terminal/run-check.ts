import { z } from 'zod';
import { Workspace } from '../files/workspace.js';
import type { Builtin, ToolHost } from '../host.js';
import { withoutKnownSecrets } from '../secrets.js';
import type { TerminalBackend } from './backend.js';
import { type Check, detectCommand } from './detect.js';
import { reportOf, TIMEOUT_MARGIN_MS } from './report.js';
import { lineOf } from './syntax.js';

/** As in the descriptors. */
const TIMEOUTS_MS: Record<Check, number> = { typecheck: 120_000, tests: 240_000 };

// The gate has checked each input against its descriptor. This gives it a type.
const inputSchema = z.object({ cwd: z.string().default('.'), filter: z.string().optional() });

/** `run-typecheck` or `run-tests`. */
export function runCheck(check: Check, { config, secrets }: ToolHost, terminal: TerminalBackend): Builtin {
  const workspace = Workspace.of(config);
  async function plan(input: unknown) {
    const { cwd, filter } = inputSchema.parse(input);
    const folder = await workspace.resolve(cwd, 'read');
    const found = await detectCommand(check, folder, filter);
    return { ...found, folder, command: lineOf([found.program, ...found.args]) };
  }
  return {
    precheck: (input) => workspace.resolve(inputSchema.parse(input).cwd, 'read'),
    async preview(input) {
      const { folder, command, script } = await plan(input);
      const place = folder !== workspace.root && `# in ${JSON.stringify(workspace.nameOf(folder))}`;
      return [place, command, script && `# which runs: ${withoutKnownSecrets(script, secrets)}`]
        .filter(Boolean)
        .join('\n');
    },
    async execute(input, { signal }) {
      const { folder, command, program, args } = await plan(input);
      const timeoutMs = TIMEOUTS_MS[check] - TIMEOUT_MARGIN_MS;
      const result = await terminal.exec(program, args, { cwd: folder, signal, timeoutMs });
      return { command, ...reportOf(result, secrets) };
    },
  };
}
