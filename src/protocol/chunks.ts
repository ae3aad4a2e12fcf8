import type { ErrorCode, ErrorInfo } from './errors.js';
import type { Progress } from './frames.js';
import type { Artifact, EngineOutput } from './output.js';
import type { Plan } from './plan.js';
import type { Principal } from './request.js';
import type { ApprovalRequest } from './tool.js';

/** The nine phases of the pipeline, in order. */
export const PHASES = [
  'session',
  'safety',
  'intent',
  'precheck',
  'planning',
  'graph-check',
  'execution',
  'validation',
  'output',
] as const;

export type Phase = (typeof PHASES)[number];

/** Where in a run a chunk comes from, when that is not the main conversation. */
interface Origin {
  stepId?: string;
  agent?: string;
}

/** One item of `engine.runStream`. The last is always `done`. */
export type StreamChunk =
  | { type: 'phase-enter'; phase: Phase }
  | { type: 'phase-exit'; phase: Phase; durationMs: number }
  | { type: 'delta'; content: string }
  | { type: 'reasoning-delta'; content: string }
  /** All text streamed so far is withdrawn: discard it. */
  | { type: 'reset'; reason: 'retry' | 'fallback' | 'replan' | 'recovery' | 'revised' }
  | ({ type: 'progress'; phase: Phase; message: string; callId?: string; tool?: string } & Progress & Origin)
  /** With an `id`, the run waits for `engine.reviewPlan`, and `principal` says who it acts for. */
  | { type: 'plan-preview'; phase: 'planning'; plan: Plan; id?: string; principal?: Principal }
  | { type: 'step-start'; stepId: string; description: string }
  | { type: 'step-end'; stepId: string; success: boolean }
  | { type: 'artifact'; artifact: Artifact }
  | ({ type: 'tool-loop-step'; step: number; maxSteps: number } & Origin)
  | ({ type: 'tool-call-start'; callId: string; tool: string; argumentsPreview: string } & Origin)
  | (Origin & {
      type: 'tool-call-end';
      callId: string;
      tool: string;
      success: boolean;
      durationMs: number;
      errorMessage?: string;
      errorCode?: ErrorCode;
    })
  | ({ type: 'tool-loop-final'; steps: number; success: boolean } & Origin)
  | { type: 'approval-request'; request: ApprovalRequest }
  | { type: 'usage'; tokens: number; toolCalls: number; wallTimeMs: number }
  | { type: 'error'; error: ErrorInfo }
  | { type: 'done'; output: EngineOutput };
