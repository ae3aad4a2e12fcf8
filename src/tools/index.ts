export type { SideEffect, ToolDescriptor } from '../protocol/descriptors.js';
export type { Tool, ToolContext, ToolExecutor } from '../protocol/tool.js';
export { defineTool, type ToolDefinition } from './define.js';
