export type { McpServerConfig } from '../config/settings/mcp.js';
export type { SideEffect, ToolDescriptor } from '../protocol/descriptors.js';
export type { Tool, ToolContext, ToolExecutor } from '../protocol/tool.js';
export { ToolContent } from '../protocol/tool.js';
export { defineTool, type ToolDefinition } from './define.js';
export { FileBackend, type FileBackendOptions } from './files/backend.js';
export {
  type McpAdapterOptions,
  type McpCallOptions,
  McpSseAdapter,
  McpStdioAdapter,
  McpStreamableHttpAdapter,
  type McpTool,
  McpToolAdapter,
} from './mcp/adapter.js';
export { bridgeMcpServer, type McpBridge, type McpBridgeOptions } from './mcp/bridge.js';
export {
  type MountedMcpServers,
  type MountOptions,
  mountMcpServers,
  setupMcpServersFromConfig,
} from './mcp/mount.js';
export {
  type CommandOptions,
  type CommandResult,
  TerminalBackend,
  type TerminalOptions,
} from './terminal/backend.js';
export { WebBackend, type WebBackendOptions, type WebRequest, type WebResponse } from './web/backend.js';
export { type PageRendererOptions, servePageRenderer } from './web/renderer.js';
