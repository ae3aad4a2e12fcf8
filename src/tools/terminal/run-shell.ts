import { resolve } from 'node:path';
import { z } from 'zod';
import { GanglionError } from '../../protocol/errors.js';
import { Workspace } from '../files/workspace.js';
import type { Builtin, ToolHost } from '../host.js';
import { isAutoApproved } from './auto-approve.js';
import { isFolder, type TerminalBackend } from './backend.js';
import { denialOf } from './deny.js';
import { reportOf, TIMEOUT_MARGIN_MS } from './report.js';

const TIMEOUT_MS = 30_000 - TIMEOUT_MARGIN_MS;

// The gate has checked each input against its descriptor. This gives it a type.
const inputSchema = z.object({ command: z.string(), cwd: z.string().optional() });

export function runShell({ config, sessionState, secrets }: ToolHost, terminal: TerminalBackend): Builtin {
  const workspace = Workspace.of(config);
  const usable = (path: string) =>
    workspace.resolve(path, 'read').then(
      (real) => (isFolder(real) ? real : undefined),
      () => undefined,
    );
  const savedFolder = async (sessionId: string) => (await sessionState.get(sessionId, 'cwd')) ?? '.';

  /** A command meant for a folder that has gone is refused, since it could do harm in another. */
  async function startingFolder(sessionId: string): Promise<string> {
    const saved = await savedFolder(sessionId);
    const folder = await usable(saved);
    if (folder) return folder;
    await sessionState.set(sessionId, 'cwd', '.');
    throw new GanglionError(
      'TOOL_FAILED',
      `The command was not run: the working folder ${resolve(workspace.root, saved)} is gone. The next one starts in the workspace root.`,
    );
  }

  /** The command and the folder that it names. @throws if either is ruled out. */
  async function admitted(input: unknown) {
    const { command, cwd } = inputSchema.parse(input);
    const reason = denialOf(command, config.tools.shell.denyPatterns);
    if (reason)
      throw new GanglionError(
        'TOOL_FORBIDDEN',
        `The command was not run: ${reason}. If it is needed, ask the user to run it.`,
      );
    return { command, named: cwd === undefined ? undefined : await workspace.resolve(cwd, 'read') };
  }

  return {
    isPreApproved: (input) =>
      isAutoApproved(inputSchema.parse(input).command, config.safety.shellAutoApprovePatterns),
    precheck: admitted,
    async preview(input, { sessionId }) {
      const { command, cwd = await savedFolder(sessionId) } = inputSchema.parse(input);
      return cwd === '.' ? command : `# in ${JSON.stringify(cwd)}\n${command}`;
    },
    async execute(input, { sessionId, signal }) {
      const { command, named } = await admitted(input);
      const cwd = named ?? (await startingFolder(sessionId));
      const result = await terminal.run(command, { cwd, signal, timeoutMs: TIMEOUT_MS });
      const report = reportOf(result, secrets);
      if (named === undefined && result.cwd === cwd) return { ...report, cwd: workspace.nameOf(cwd) };
      const next = await usable(result.cwd);
      const name = workspace.nameOf(next ?? workspace.root);
      await sessionState.set(sessionId, 'cwd', name);
      const note = next
        ? undefined
        : 'It ended where tools cannot stay. The next command starts in the workspace root.';
      return { ...report, cwd: name, note };
    },
  };
}
