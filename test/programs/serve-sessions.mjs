// Serves the HTTP API, and sends its address.
import { Engine } from 'ganglion';

const engine = new Engine(JSON.parse(process.argv[2]));
process.send((await engine.listen({ port: 0 })).url);
