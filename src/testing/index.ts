export { MockProviderAdapter, type ScriptedReply, type ScriptStep } from '../providers/mock/adapter.js';
export type { MatchMode } from './match.js';
export { type Replay, type ReplayedRequest, type ReplayOptions, replayRecording } from './replay.js';
