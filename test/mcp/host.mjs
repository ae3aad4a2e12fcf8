// Connects to the server in its argument and ends without disconnecting. It prints whether the SDK had loaded before.
import { createRequire } from 'node:module';
import { McpStdioAdapter } from 'ganglion/tools';

// The SDK is an ES module, so it shows in no cache, but the ajv that it imports does.
const isLoaded = () =>
  Object.keys(createRequire(import.meta.url).cache).some((path) => path.includes('/ajv/'));
const adapter = new McpStdioAdapter(JSON.parse(process.argv[2]));
const before = isLoaded();
await adapter.connect('');
console.log(JSON.stringify({ before, after: isLoaded() }));
if (process.argv[3] === 'exit') process.exit(0);
else process.kill(process.pid, process.argv[3]);
