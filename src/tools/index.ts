export type { SideEffect, ToolDescriptor } from '../protocol/descriptors.js';
export type { Tool, ToolContext, ToolExecutor } from '../protocol/tool.js';
export { ToolContent } from '../protocol/tool.js';
export { defineTool, type ToolDefinition } from './define.js';
export { FileBackend, type FileBackendOptions } from './files/backend.js';
export { WebBackend, type WebBackendOptions, type WebRequest, type WebResponse } from './web/backend.js';
export { type PageRendererOptions, servePageRenderer } from './web/renderer.js';
