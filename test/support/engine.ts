import { Engine, type EngineConfig, type EngineEvent, type StreamChunk } from 'ganglion';
import { Neuron } from 'ganglion/neuron';
import { MockProviderAdapter, type ScriptStep } from 'ganglion/testing';
import { onTestFinished } from 'vitest';
import { scratchFolder } from './folders.js';

/** A quiet engine in a scratch folder, disposed when the test ends. */
export function testEngine(config: EngineConfig = {}) {
  const engine = new Engine({ logLevel: 'silent', ...config, dataDir: config.dataDir ?? scratchFolder() });
  onTestFinished(() => engine.dispose());
  return engine;
}

/** An engine on a scripted model, with its events collected. */
export function scriptedEngine(script: ScriptStep[], config: EngineConfig = {}) {
  const model = new MockProviderAdapter(script);
  const engine = testEngine({ ...config, providers: { mock: model, ...config.providers } });
  const events: EngineEvent[] = [];
  engine.useEmitter({ emit: (event) => void events.push(event) });
  return { engine, model, events };
}

/** Registers a tool that takes any object, and gives the list of inputs that it ran with. */
export async function addTool(engine, name, execute, descriptor = {}) {
  const calls: unknown[] = [];
  await engine.registry.register({ kind: 'tool', name, description: name, ...descriptor });
  engine.registry.registerExecutor(name, (input, context) => {
    calls.push(input);
    return execute(input, context);
  });
  return calls;
}

/** A started neuron on the engine's own bus, stopped when the test ends. */
export async function testNeuron(
  engine,
  capability,
  handler,
  { token, ...options }: Record<string, unknown> = {},
) {
  const transport = engine.neuronTransport(token ? { auth: () => token } : {});
  const neuron = new Neuron({ neuronId: crypto.randomUUID(), transport, ...options });
  neuron.handle({ scope: 'any', concurrency: 1, ...capability }, handler);
  onTestFinished(() => neuron.stop({ drain: false }));
  await neuron.start();
  return neuron;
}

export async function collect(stream: AsyncIterable<StreamChunk>) {
  const chunks: StreamChunk[] = [];
  for await (const chunk of stream) chunks.push(chunk);
  return chunks;
}

/** What a reader that honours `reset` ends up showing. */
export function shownText(chunks: StreamChunk[]) {
  return chunks.reduce(
    (text, chunk) => (chunk.type === 'reset' ? '' : chunk.type === 'delta' ? text + chunk.content : text),
    '',
  );
}

export const callTo = (name: string, input = {}) => ({ toolCalls: [{ name, input }] });

/** The text of the last message of a request, which after a tool call is its result. */
export const lastText = (request) => request.messages.at(-1).content[0].text;

/** Never resolves, and rejects when the signal aborts. */
export function untilAbort(signal: AbortSignal): Promise<never> {
  return new Promise((_, reject) => signal.addEventListener('abort', () => reject(signal.reason)));
}

/** A logger that keeps its lines. */
export function recordingLogger() {
  const lines: { level: string; meta: Record<string, unknown>; message?: string }[] = [];
  const at = (level) => (meta, message) => void lines.push({ level, meta, message });
  return { lines, debug: at('debug'), info: at('info'), warn: at('warn'), error: at('error') };
}
