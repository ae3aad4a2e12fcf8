import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { loadTokenizer } from '../../src/context/tokens.js';
import { textOf } from '../../src/protocol/messages.js';
import { scriptedEngine } from '../support/engine.js';
import { scratchFolder } from '../support/folders.js';

/** tiktoken itself. The engine's copy is borrowed, since another would take most of a second to load. */
export const { encoder } = await loadTokenizer();
const counts = new Map<string, number>();

export function tokensIn(text: string) {
  if (!counts.has(text)) counts.set(text, encoder.encode_ordinary(text).length);
  return counts.get(text);
}

/** A request's size, counted apart from the engine. */
export const sizeOf = ({ system = '', tools, messages }) =>
  [
    system,
    JSON.stringify(tools),
    ...messages.flatMap((m) => m.content.map((p) => p.text ?? JSON.stringify(p))),
  ]
    .map(tokensIn)
    .reduce((a, b) => a + b);

export const prose = (words: number, tag = '') => `${tag} ${'the quick brown fox '.repeat(words / 4)}`;
export const isSummaryCall = (request) => request.system.startsWith('You summarise');
export const allText = (request) => request.messages.map(textOf).join('\n');

export function isPaired({ messages }) {
  const owed = [];
  for (const message of messages) {
    if (message.role === 'tool' ? owed.shift() !== message.callId : owed.length > 0) return false;
    owed.push(...message.content.filter((part) => part.type === 'tool-call').map((call) => call.id));
  }
  return owed.length === 0;
}

/** An engine whose model answers with `answer` and summarises with `summarise`, however often it is asked. */
export function windowed(answer, { summarise = () => 'What was said.', memory = {}, ...config } = {}) {
  const dataDir = config.dataDir ?? scratchFolder();
  const step = (request, call) => (isSummaryCall(request) ? summarise(request) : answer(request, call));
  const rig = scriptedEngine(Array(2_000).fill(step), {
    budget: { maxTokens: 10_000_000, maxToolCalls: 100 },
    observability: { maskSensitiveData: false },
    ...config,
    dataDir,
    memory: { contextTokenLimit: 2_000, ...memory },
  });
  return {
    ...rig,
    dataDir,
    answers: () => rig.model.requests.filter((request) => !isSummaryCall(request)),
    compressions: () => rig.events.filter(({ type }) => type === 'compression').map(({ payload }) => payload),
    journal() {
      const file = readdirSync(dataDir, { recursive: true }).find((name) => /sessions.*\.jsonl$/.test(name));
      return linesOf(join(dataDir, file));
    },
  };
}

export const linesOf = (path: string) =>
  readFileSync(path, 'utf8')
    .trim()
    .split('\n')
    .map((line) => JSON.parse(line));

export async function chat(engine, turns: number, context = { sessionId: 's' }) {
  const outputs = [];
  for (let turn = 0; turn < turns; turn++)
    outputs.push(await engine.run(prose(200, `turn-${turn}.`), context));
  return outputs;
}
