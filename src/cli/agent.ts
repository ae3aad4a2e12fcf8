import { existsSync } from 'node:fs';
import type { SessionLibrary } from '../actors/sessions/library.js';
import type { Config, EngineConfig } from '../config/config.js';
import { Engine } from '../engine.js';
import type { Effort } from '../protocol/routes.js';
import { type ConfigFlags, loadConfig } from './config-file.js';
import { type InspectFlags, withInspector } from './inspect.js';
import { type ModelFlags, withModelFlags, withRecording } from './model-flags.js';
import { useProxy } from './proxy.js';
import { terminalEmitter, terminalLogger, warningEmitter } from './render/diagnostics.js';
import { Terminal } from './render/terminal.js';

/** The flags that `run` and `chat` share. */
export interface AgentFlags extends ConfigFlags, ModelFlags, InspectFlags {
  session?: string;
  resume?: boolean;
  effort?: Effort;
  timeout?: number;
  planMode?: boolean;
  validation?: boolean;
  record?: string;
  markdown?: boolean;
  color?: boolean;
  verbose?: boolean;
  debug?: boolean;
}

const CODING_GUIDE = `You are working in the user's project folder, and paths are relative to it. When you change code:
- Search and read before you edit. Never guess what a file contains.
- Make the smallest edit that does the job, in the style of the code around it. Write a whole file only when it is new.
- Prefer a tool made for the job to a shell command.
- Afterwards run the project's tests or type check, fix what you broke, and look over the diff.
- Commit, push or delete only when asked to. If a call is denied, do not try to get the same effect another way.
- End by saying what changed and what you checked.`;

/** Every step of a tool loop sends the whole conversation again, so coding needs far more than a service's request. */
const CODING_DEFAULTS: EngineConfig = {
  tools: { builtin: true },
  toolUse: { systemPromptSuffix: CODING_GUIDE },
  budget: { maxTokens: 2_000_000, maxToolCalls: 200, maxWallTimeMs: 1_800_000 },
  runtime: { toolLoop: { maxSteps: 100 } },
  // A session is locked while it is in memory, and one that a chat has left must be free for another process.
  sessions: { idleMs: 200 },
};

/** The engine behind `run` and `chat`, not yet started. Its warnings go to `terminal`. The caller disposes it. */
export async function openAgent(
  flags: AgentFlags,
  terminal = new Terminal(flags),
): Promise<{ engine: Engine; config: Config }> {
  await useProxy();
  const loaded = await withRecording(withModelFlags(await loadConfig(flags, CODING_DEFAULTS), flags), flags);
  const { registry, budget, runtime, sessions, validation, observability, dataDir } = loaded;
  const usesDataDir = registry.descriptorPaths.length === 0 && existsSync(dataDir);
  const log = terminalLogger(terminal, flags.debug ? 'debug' : loaded.logLevel);
  const config: Config = {
    ...(await withInspector(loaded, flags)),
    registry: usesDataDir ? { ...registry, descriptorPaths: [dataDir] } : registry,
    budget: { ...budget, maxWallTimeMs: flags.timeout ?? budget.maxWallTimeMs },
    runtime: { ...runtime, planMode: flags.planMode ?? runtime.planMode },
    // On a store that servers share, their interrupted runs must not get this terminal's tools and approvals.
    // The person at it may go on with a session of the console's, which has a user of its own.
    sessions: { ...sessions, autoResume: false, strictOwners: false },
    validation: flags.validation === false ? { ...validation, mode: 'off' } : validation,
    observability: flags.debug ? { ...observability, enabled: true } : observability,
    logger: loaded.logger ?? log,
  };
  const engine = new Engine(config);
  engine.useEmitter(flags.debug ? terminalEmitter(terminal) : warningEmitter(log));
  return { engine, config };
}

/** The session that `--session` or `--resume` asks for, or nothing for a new one. */
export async function chosenSession(
  sessions: SessionLibrary,
  { session, resume }: AgentFlags,
  terminal: Terminal,
): Promise<string | undefined> {
  if (!resume) return session || undefined;
  const [latest] = await sessions.list({ limit: 1 });
  if (!latest) terminal.note('warning: there is no session to resume, so this starts a new one.', 'yellow');
  return latest?.sessionId;
}
