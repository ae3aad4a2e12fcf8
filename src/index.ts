export type { Forgotten } from './actors/forget.js';
export type { NeuronInfo } from './actors/neurons/directory.js';
export type { Following, SessionEvent } from './actors/sessions/follower.js';
export type { SessionDetail, SessionFilter, SessionInfo } from './actors/sessions/library.js';
export type {
  DecideOptions,
  ForkOptions,
  InspectedSession,
  InspectOptions,
  Sent,
  SessionManager,
} from './actors/sessions/manager.js';
export type { RunTaskOptions, SubmitOptions, TaskFilter, Tasks, WaitOptions } from './actors/tasks/tasks.js';
export type { ModelOptions, Models } from './agent/model/models.js';
export type { DayUsage } from './auth/quotas/account.js';
export type { UsageFilter } from './auth/quotas/quotas.js';
export type { User } from './auth/revocations.js';
export { type EngineConfig, validateConfig } from './config/config.js';
export type { Quota } from './config/settings/quotas.js';
export { COMMON_RULES } from './config/settings/registry.js';
export type { Turn } from './context/transcript.js';
export { Engine } from './engine.js';
export {
  ConsoleEmitter,
  type ConsoleEmitterOptions,
  JsonlEmitter,
  type JsonlEmitterOptions,
  maskedId,
  OtelEmitter,
  type OtelEmitterOptions,
} from './observe/index.js';
export type { Relay, RelayOptions } from './observe/inspector/relay.js';
export { startInspectorRelay } from './observe/inspector/start.js';
export type { AuditRecord } from './protocol/audit.js';
export { PHASES, type Phase, type StreamChunk } from './protocol/chunks.js';
export type {
  AgentDescriptor,
  Descriptor,
  DescriptorInput,
  DescriptorKind,
  DescriptorOf,
  DescriptorProblem,
  RuleDescriptor,
  RuleScope,
  SideEffect,
  SkillDescriptor,
  ToolDescriptor,
} from './protocol/descriptors.js';
export { type ErrorCode, type ErrorInfo, GanglionError } from './protocol/errors.js';
export {
  type AuditEvent,
  type AuditPayload,
  type EmittedEvent,
  type Emitter,
  type EngineEvent,
  type EngineEventType,
  isAuditEvent,
} from './protocol/events.js';
export {
  type CheckContext,
  HOOK_POINTS,
  type HookAction,
  type HookData,
  type HookEvent,
  type HookHandler,
  type HookListener,
  type HookOptions,
  type HookPoint,
  type HookRegistry,
  type OutputPolicy,
  type OutputPolicyResult,
  type SafetyPolicy,
  type SafetyResult,
} from './protocol/hooks.js';
export type { TokenOptions } from './protocol/identity.js';
export type { NeuronIpcBridge } from './protocol/ipc.js';
export type { ContentPart, Message } from './protocol/messages.js';
export type { Artifact, EngineOutput } from './protocol/output.js';
export type {
  Plan,
  PlanReview,
  PlanReviewHandler,
  PlanReviewRequest,
  PlanStep,
  PlanTemplate,
} from './protocol/plan.js';
export type { ExecutionContext, InputEnvelope, Principal } from './protocol/request.js';
export type { TaskState, TaskStatus } from './protocol/tasks.js';
export type { Timeline } from './protocol/timeline.js';
export type {
  ApprovalAnswer,
  ApprovalHandler,
  ApprovalRequest,
  ProposedCall,
  ToolContext,
  ToolExecutor,
  ToolPolicy,
  ToolPolicyAnswer,
} from './protocol/tool.js';
export { ToolContent } from './protocol/tool.js';
export type { Embedder, VectorItem, VectorMatch, VectorStore } from './protocol/vectors.js';
export { LocalEmbedder } from './providers/local-embedder.js';
export type { Match } from './registry/discovery/ranker.js';
export type { TriggerContext, TriggerHandler } from './registry/discovery/triggers.js';
export type { DiscoverOptions, Registry } from './registry/registry.js';
export type { DrainOptions } from './server/drain.js';
export type { Handler, HandlerOptions } from './server/handler.js';
export type { Listener, ListenOptions } from './server/listen.js';
export type { VectorStoreOptions } from './store/vectors/checks.js';
export { InMemoryVectorStore } from './store/vectors/in-memory.js';
export { LocalFsVectorStore, type LocalFsVectorStoreOptions } from './store/vectors/local-fs.js';
export { QdrantVectorStore, type QdrantVectorStoreOptions } from './store/vectors/qdrant.js';
export { defineTool, type ToolDefinition } from './tools/define.js';
export type { Clock, TimerOptions } from './util/clock.js';
