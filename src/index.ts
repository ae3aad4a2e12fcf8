export type { NeuronInfo } from './actors/neurons/directory.js';
export type { RunTaskOptions, SubmitOptions, TaskFilter, Tasks, WaitOptions } from './actors/tasks/tasks.js';
export { Engine } from './engine.js';
export { PHASES, type Phase, type StreamChunk } from './protocol/chunks.js';
export type { EngineConfig } from './protocol/config.js';
export type { SideEffect, ToolDescriptor } from './protocol/descriptors.js';
export { type ErrorCode, type ErrorInfo, GanglionError } from './protocol/errors.js';
export type { Emitter, EngineEvent } from './protocol/events.js';
export type { TokenOptions } from './protocol/identity.js';
export type { NeuronIpcBridge } from './protocol/ipc.js';
export type { ContentPart, Message } from './protocol/messages.js';
export type { EngineOutput } from './protocol/output.js';
export type { ExecutionContext, InputEnvelope, Principal } from './protocol/request.js';
export type { TaskState, TaskStatus } from './protocol/tasks.js';
export type {
  ApprovalAnswer,
  ApprovalHandler,
  ApprovalRequest,
  ToolContext,
  ToolExecutor,
} from './protocol/tool.js';
export type { Registry } from './registry/registry.js';
export type { Listener, ListenOptions } from './server/listen.js';
export { defineTool, type ToolDefinition } from './tools/define.js';
