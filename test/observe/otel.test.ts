import { SpanKind, SpanStatusCode, trace } from '@opentelemetry/api';
import { InMemorySpanExporter, NodeTracerProvider, SimpleSpanProcessor } from '@opentelemetry/sdk-trace-node';
import { GanglionError } from 'ganglion';
import { afterAll, beforeEach, expect, test } from 'vitest';
import { OtelEmitter } from '../../src/observe/index.js';
import { addTool, callTo, scriptedEngine, testEngine, testNeuron, untilAbort } from '../support/engine.js';
import { modelServer } from '../support/model-server.js';

const exporter = new InMemorySpanExporter();
const open = new Set();
const watcher = {
  onStart: (span) => open.add(span),
  onEnd: (span) => open.delete(span),
  async forceFlush() {},
  async shutdown() {},
};
const provider = new NodeTracerProvider({ spanProcessors: [new SimpleSpanProcessor(exporter), watcher] });
provider.register();
beforeEach(() => exporter.reset());
afterAll(() => provider.shutdown());

const spans = () => exporter.getFinishedSpans();
const named = (name) => spans().find((span) => span.name === name);
const parentOf = (span) =>
  spans().find((other) => other.spanContext().spanId === span.parentSpanContext?.spanId);
const pathOf = (span) => (span ? [...pathOf(parentOf(span)), span.name] : []);

function traced(script, config) {
  const { engine } = scriptedEngine(script, config);
  engine.useEmitter(new OtelEmitter());
  return engine;
}

test('spans nest from the run down to what a sub-agent calls', async () => {
  const steps = [
    { id: 'ask', kind: 'agent', agent: 'scout', task: 'Look around', description: 'Ask the scout' },
    { id: 'tell', kind: 'answer', dependsOn: ['ask'], description: 'Answer' },
  ];
  const engine = traced([callTo('look'), 'A bird.', 'It saw a bird.'], {
    planning: { templates: [{ name: 'scouting', match: 'Hi', steps }] },
    validation: { mode: 'off' },
  });
  await addTool(engine, 'look', () => 'ok');
  await engine.registry.register({
    kind: 'agent',
    name: 'scout',
    description: 'Looks',
    instructions: 'Look.',
  });
  expect((await engine.run('Hi')).content).toBe('It saw a bird.');
  expect(pathOf(named('execute_tool look'))).toEqual([
    'invoke_agent ganglion',
    'phase execution',
    'step agent',
    'execute_tool scout',
    'invoke_agent scout',
    'execute_tool look',
  ]);
  const calls = spans().filter(({ name }) => name === 'chat mock');
  expect(calls.map((call) => parentOf(call).name)).toEqual([
    'invoke_agent scout',
    'invoke_agent scout',
    'step answer',
  ]);
  expect(open.size).toBe(0);
  expect(spans().filter(({ status }) => status.code === SpanStatusCode.ERROR)).toEqual([]);
});

test('a model call has the GenAI attributes', async () => {
  await traced([{ text: 'Hello.', usage: { input: 30, output: 5, cacheRead: 20 } }]).run('Hi', {
    sessionId: 's',
  });
  expect(named('chat mock').kind).toBe(SpanKind.CLIENT);
  expect(named('chat mock').attributes).toMatchObject({
    'gen_ai.operation.name': 'chat',
    'gen_ai.provider.name': 'mock',
    'gen_ai.request.model': 'mock',
    'gen_ai.conversation.id': 's',
    'gen_ai.usage.input_tokens': 30,
    'gen_ai.usage.output_tokens': 5,
    'gen_ai.usage.cache_read.input_tokens': 20,
    'gen_ai.response.finish_reasons': ['stop'],
  });
});

test("the request's trace reaches a neuron through the tool call's span", async () => {
  const traceId = '4bf92f3577b34da6a3ce929d0e0e4736';
  const engine = traced([
    ({ tools }) => callTo(tools.find(({ name }) => name.includes('echo')).name),
    'Done.',
  ]);
  let received: unknown;
  await testNeuron(engine, { type: 'core/echo', description: 'Echoes' }, (_, { task }) => {
    received = task.traceparent;
    return 'ok';
  });
  await engine.run('Hi', { traceparent: `00-${traceId}-00f067aa0ba902b7-01` });
  const call = spans().find(({ name }) => name.startsWith('execute_tool'));
  expect(named('invoke_agent ganglion').parentSpanContext.spanId).toBe('00f067aa0ba902b7');
  expect(received).toBe(`00-${traceId}-${call.spanContext().spanId}-01`);
});

test('without a valid traceparent each run joins the span that was active for it', async () => {
  const engine = traced(['One.', 'Two.']);
  for (const name of ['first', 'second']) {
    await trace.getTracer('host').startActiveSpan(name, async (span) => {
      await engine.run('Hi', { sessionId: 's', traceparent: 'nonsense' });
      span.end();
    });
  }
  const runs = spans().filter(({ name }) => name === 'invoke_agent ganglion');
  expect(runs.map((run) => parentOf(run).name)).toEqual(['first', 'second']);
});

test('a failed run marks its spans, with secrets masked, and leaves none open', async () => {
  await traced([{ error: new GanglionError('PROVIDER_AUTH', 'Refused Bearer abc123456') }]).run('Hi');
  for (const span of [named('chat mock'), named('invoke_agent ganglion')]) {
    expect(span.status).toEqual({ code: SpanStatusCode.ERROR, message: 'Refused Bearer [redacted]' });
    expect(span.attributes['error.type']).toBe('PROVIDER_AUTH');
  }
  expect(open.size).toBe(0);
});

test('a run cancelled inside a tool leaves no span open', async () => {
  const controller = new AbortController();
  const engine = traced([callTo('wait')]);
  await addTool(engine, 'wait', (_, { signal }) => {
    queueMicrotask(() => controller.abort());
    return untilAbort(signal);
  });
  await engine.run('Hi', { signal: controller.signal });
  expect(named('execute_tool wait').status.code).toBe(SpanStatusCode.ERROR);
  expect(named('invoke_agent ganglion').attributes['error.type']).toBe('CANCELLED');
  expect(open.size).toBe(0);
});

const RESPONSE = { id: 'r1', model: 'm-2026' };

test.each([
  [
    'azure',
    'azure.ai.openai',
    [
      { id: '', model: '', choices: [] },
      { ...RESPONSE, choices: [{ delta: { content: 'Hi' }, finish_reason: 'stop' }] },
    ],
  ],
  [
    'anthropic',
    'anthropic',
    [
      { type: 'message_start', message: { ...RESPONSE, content: [{ type: 'text', text: 'Hi' }] } },
      { type: 'message_stop' },
    ],
  ],
  [
    'gemini',
    'gcp.gemini',
    [
      {
        responseId: 'r1',
        modelVersion: 'm-2026',
        candidates: [{ content: { parts: [{ text: 'Hi' }] }, finishReason: 'STOP' }],
      },
    ],
  ],
])(
  "a call to %s under a name of the user's own is named %s, with its response",
  async (type, name, events) => {
    const { url } = await modelServer([events]);
    const engine = testEngine({
      providers: { ours: { type, apiKey: 'key', baseURL: url, defaultModel: 'm' } },
    });
    engine.useEmitter(new OtelEmitter());
    await engine.run('Hi');
    expect(named('chat m').attributes).toMatchObject({
      'gen_ai.provider.name': name,
      'gen_ai.response.id': 'r1',
      'gen_ai.response.model': 'm-2026',
      'ganglion.provider': 'ours',
    });
  },
);
