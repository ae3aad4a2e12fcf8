import type { SideEffect, ToolDescriptor } from './descriptors.js';
import type { Progress } from './frames.js';
import type { Logger } from './logger.js';
import type { ContentPart } from './messages.js';
import type { Artifact } from './output.js';
import type { Principal } from './request.js';
import type { Checked } from './standard-schema.js';

export const MAKE_PLAN = 'make-plan';

/** Names that the engine keeps for its own sub-flows and tools. */
export const RESERVED_NAMES = [
  'direct-answer',
  'tool-use',
  MAKE_PLAN,
  'search-tools',
  'read-skill',
  'read-result',
];

/** The second argument of a tool's executor. */
export interface ToolContext {
  /** Aborts on cancellation, timeout or an exhausted budget. */
  signal: AbortSignal;
  /** The same signal as `signal`. */
  abortSignal: AbortSignal;
  /** The same each time this very call is run, recovery included. Use it to deduplicate side effects. */
  idempotencyKey: string;
  /** Names the call within its run. */
  key: string;
  callId: string;
  sessionId: string;
  requestId: string;
  traceId: string;
  /** W3C trace context for this call, to pass on to other services. */
  traceparent: string;
  /** A copy: to change it changes nothing else. */
  principal: Principal;
  log: Logger;
  /** Reports progress to whoever streams the run. */
  progress(update: Progress): void;
  /** Hands something to the caller rather than to the model, as an `artifact` chunk and in the output. */
  addArtifact(artifact: Artifact): void;
}

/** A tool's result that holds images or files beside its text. */
export class ToolContent {
  constructor(readonly parts: ContentPart[]) {}
}

/**
 * Does a tool's work. A string goes to the model as it is, and anything else as JSON.
 * A generator's yields are progress, and its result is what it returns, or else its last yield.
 */
export type ToolExecutor = (input: Record<string, unknown>, context: ToolContext) => unknown;

/** A tool that can be called, wherever it runs. */
export interface Tool {
  descriptor: ToolDescriptor;
  execute: ToolExecutor;
  /** Its author left `idempotent` out, so the descriptor holds the default. */
  omitsIdempotent?: boolean;
  /**
   * Set when `execute` checks its own input, so that `inputSchema` only informs the model. It gives the arguments as
   * plain JSON with defaults filled in. `isShown` says that a person may be asked, who should not see a call that is sure to be refused.
   */
  prepareInput?(given: Record<string, unknown>, isShown: boolean): Promise<Checked<Record<string, unknown>>>;
  /** Executing it again with the same `idempotencyKey` joins the first execution rather than repeating it. */
  rejoinable?: boolean;
  /** Lets one call of a tool that needs approval go without it. It never lifts `requireApprovalGlobal`. */
  isPreApproved?(input: Record<string, unknown>): boolean;
  /** Throws if `execute` is sure to refuse this call, so that nobody is asked to approve it. */
  precheck?(input: Record<string, unknown>): Promise<unknown>;
  /** What a person should see before approving a call: the command, or a unified diff. */
  preview?(input: Record<string, unknown>, context: { sessionId: string }): string | Promise<string>;
  /** It runs a sub-agent. */
  isAgent?: boolean;
}

/** Tells the model why its call was refused. */
export function invalidArguments(tool: string, problems: readonly string[]): string {
  return `Invalid arguments for ${tool}: ${problems.join('; ')}. It was not run.`;
}

/** Somewhere that tools come from: the registry, connected neurons. */
export interface ToolSource {
  toolsFor(principal: Principal): Iterable<Tool>;
}

/** A call that has passed the gate's own checks, as a tool policy sees it. All of it is a copy. */
export interface ProposedCall {
  /** The name of the tool, of the agent that is called, or of a task's capability. */
  tool: string;
  /** The arguments that it would run with, defaults included. */
  input: Record<string, unknown>;
  /** Who it acts for. Empty if the request names nobody. */
  principal: Principal;
  /** The agent that makes the call, if any. */
  agent?: string;
  /** That agent and those that it works for, the outermost first. */
  agents?: string[];
  /** What the tool declares of itself, such as its `sideEffect`. */
  descriptor: ToolDescriptor;
  /** The scopes of the request. Without them, it has every scope. */
  scopes?: string[];
  /** Unset for a task that is submitted outside any run. */
  sessionId?: string;
  requestId?: string;
  /** The plan's step that makes the call, if any. */
  stepId?: string;
}

/** `'allow'` raises no objection, and lifts no approval. `'ask'` requires one. A denial is final, and the model is told why. */
export type ToolPolicyAnswer = 'allow' | 'ask' | { deny: string };

/** Judges a call before anyone is asked about it. `signal` aborts when the answer is no longer needed. */
export type ToolPolicy = (
  call: ProposedCall,
  context: { signal: AbortSignal },
) => ToolPolicyAnswer | Promise<ToolPolicyAnswer>;

/** A tool call that waits for a person's decision. */
export interface ApprovalRequest {
  /** Pass this, or the whole request, to `engine.approve`. */
  id: string;
  sessionId: string;
  requestId: string;
  /** Who the run acts for. A handler gets all of its fields, and a chunk only `userId` and `orgId`. */
  principal: Principal;
  callId: string;
  tool: string;
  input: Record<string, unknown>;
  sideEffect: SideEffect;
  /** The command, or a unified diff, if the tool can say what the call would do. */
  preview?: string;
  /** The plan's step that makes the call, if any. */
  stepId?: string;
  /** The sub-agent that makes the call, if any. */
  agent?: string;
}

/** `true` approves. The reason for a denial is shown to the model. `by` names who decided, for the record. */
export type ApprovalAnswer =
  boolean | { approved: boolean; reason?: string; by?: { userId?: string; orgId?: string } };

/** Decides on a call. `signal` aborts when the answer is no longer needed. */
export type ApprovalHandler = (
  request: ApprovalRequest,
  context: { signal: AbortSignal },
) => ApprovalAnswer | Promise<ApprovalAnswer>;
