// The client that the conformance package runs. The server's address is the last argument.
import { McpToolAdapter } from 'ganglion/tools';

const adapter = new McpToolAdapter({ onElicit: () => ({ action: 'accept' }) });
await adapter.connect(process.argv.at(-1));
for (const tool of await adapter.listTools()) await tool.execute({ a: 2, b: 3 });
await adapter.disconnect();
