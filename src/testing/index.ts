export { MockProviderAdapter, type ScriptedReply, type ScriptStep } from '../providers/mock/adapter.js';
export { type Arbitraries, arbitraries, type ToolInputs } from './arbitraries.js';
export { ManualClock } from './manual-clock.js';
export type { MatchMode } from './match.js';
export { type Cause, PathRunner } from './path-runner.js';
export { coveringPaths, type Path, type Step, type Walk } from './paths.js';
export { type Replay, type ReplayedRequest, type ReplayOptions, replayRecording } from './replay.js';
export { pathsOf } from './walks.js';
