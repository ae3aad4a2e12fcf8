import fc from 'fast-check';
import { expect, test } from 'vitest';
import { EndedRequests } from '../../src/context/ended-requests.js';
import { paired } from '../../src/context/pairing.js';
import { loadTokenizer, upperBound } from '../../src/context/tokens.js';
import { userText } from '../../src/protocol/messages.js';
import { messagesRequest } from '../../src/providers/anthropic/request.js';
import { atOnce } from '../../src/util/pause.js';
import { encoder, isPaired, prose, tokensIn } from './rig.js';

const calls = (ids) => ({
  role: 'assistant',
  content: ids.map((id) => ({ type: 'tool-call', id, name: 't', input: {} })),
});
const result = (callId) => ({ role: 'tool', callId, name: 't', content: [] });

test('counts are those of tiktoken, whatever the text', async () => {
  const tokenizer = await loadTokenizer();
  const text = prose(2_000, 'Ünïcode 😀 <|endoftext|>');
  expect([encoder.name, tokenizer.text(text)]).toEqual(['o200k_base', tokensIn(text)]);
  expect(tokenizer.text('a'.repeat(50_000))).toBeGreaterThan(5_000);
  const image = (data) => [{ role: 'user', content: [{ type: 'image', data }] }];
  for (const measure of [tokenizer, upperBound])
    expect(measure.messages(image('A'.repeat(5_000_000)))).toBe(measure.messages(image('A')));
});

test('clipped text is within its limit and has no half characters', async () => {
  const tokenizer = await loadTokenizer();
  const texts = fc.string({ unit: 'grapheme', maxLength: 600, size: 'max' });
  fc.assert(
    fc.property(texts, fc.integer({ min: 20, max: 400 }), (text, max) => {
      const clipped = atOnce(tokenizer.clip(text, max));
      expect(clipped.isWellFormed()).toBe(true);
      expect(tokensIn(clipped)).toBeLessThanOrEqual(max + 4);
    }),
    { seed: 1, numRuns: 40 },
  );
});

test('any list of messages comes out paired, and a paired one unchanged', () => {
  const id = fc.constantFrom('a', 'b', 'c');
  const message = fc.oneof(fc.constant(userText('Hi')), fc.array(id).map(calls), id.map(result));
  fc.assert(
    fc.property(fc.array(message), (given) => {
      const messages = paired(given);
      expect(isPaired({ messages })).toBe(true);
      expect(paired(messages)).toEqual(messages);
    }),
  );
});

test('ended requests take fixed memory, and none is forgotten', async () => {
  const turns = [];
  const ended = new EndedRequests(async function* () {
    yield* turns;
  });
  const ids = Array.from({ length: 2_000 }, (_, n) => `r${n}`);
  for (const requestId of ids) {
    const output = requestId === 'r1' ? undefined : { content: requestId };
    turns.unshift({ request: { requestId }, output });
    ended.set(requestId, output);
  }
  expect(ended.size).toBe(64);
  expect(ids.every((id) => ended.has(id) || ended.isInDoubt(id))).toBe(true);
  expect(ids.filter((id) => ended.isInDoubt(`new-${id}`)).length).toBeLessThan(5);
  expect(await Promise.all(['r0', 'r1', 'new'].map((id) => ended.lookUp(id)))).toEqual([
    { output: { content: 'r0' } },
    {},
    undefined,
  ]);
});

test('Anthropic gets breakpoints on tools, stable system text, earlier turns and the latest message', async () => {
  const tools = ['a', 'b'].map((name) => ({ name, description: name, inputSchema: { type: 'object' } }));
  const said = { role: 'assistant', content: [{ type: 'text', text: 'Hello' }] };
  const messages = [userText('Hi'), said, userText('Go'), calls(['c']), result('c')];
  const body = await messagesRequest(
    { model: 'm', system: 'Stable. Today', stableSystemLength: 7, tools, messages },
    { provider: 'anthropic', version: null },
    { facts: {} },
    true,
  );
  const marked = (blocks) =>
    blocks.filter((block) => block.cache_control).map((b) => b.text ?? b.name ?? b.type);
  expect(marked([...body.tools, ...body.system, ...body.messages.flatMap(({ content }) => content)])).toEqual(
    ['b', 'Stable.', 'Hello', 'tool_result'],
  );
  expect(body.system.map(({ text }) => text).join('')).toBe('Stable. Today');
});
