import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import { GanglionError } from 'ganglion';
import { describe, expect, test } from 'vitest';
import { textOf, toolCallsOf, userText } from '../../src/protocol/messages.js';
import { createAdapter } from '../../src/providers/families.js';
import { CallLog } from '../../src/providers/plugin/exchange.js';
import { pluginFor } from '../../src/providers/plugins.js';
import { corpusFolder } from '../support/corpus.js';
import { modelServer } from '../support/model-server.js';

const folder = corpusFolder('recordings', 'the recorded provider traffic');
const files = folder ? readdirSync(folder) : [];

/** The response as the provider sent it. It is framed here, so that our wire adapters play no part. */
function responseOf(file, { protocol, streaming, chunks }) {
  const lines = chunks.map((chunk) => JSON.stringify(chunk));
  if (!streaming)
    return { status: Number(/error-(\d+)/.exec(file)?.[1] ?? 200), type: 'application/json', body: lines[0] };
  if (protocol.startsWith('ollama'))
    return { status: 200, type: 'application/x-ndjson', body: `${lines.join('\n')}\n` };
  const events = lines.map(
    (line, index) => `${chunks[index].type ? `event: ${chunks[index].type}\n` : ''}data: ${line}\n\n`,
  );
  if (protocol === 'openai.chatCompletions') events.push('data: [DONE]\n\n');
  return { status: 200, type: 'text/event-stream', body: events.join('') };
}

/** Writes a piece at a time, cut at seeded random bytes and inside the first characters of several bytes. */
function inPieces({ status, type, body }, cuts) {
  const bytes = Buffer.from(body);
  const random =
    cuts === 0 ? [] : fc.sample(fc.noBias(fc.nat(bytes.length)), { seed: bytes.length, numRuns: cuts });
  const midCharacter =
    cuts === 0 ? [] : [...bytes.keys()].filter((at) => (bytes[at] & 0xc0) === 0x80).slice(0, 10);
  const ends = [...new Set([...random, ...midCharacter, bytes.length])].sort((a, b) => a - b);
  return async (_body, response) => {
    response.writeHead(status, { 'content-type': type });
    for (const [index, end] of ends.entries()) {
      await new Promise((resolve) =>
        response.write(bytes.subarray(ends[index - 1] ?? 0, end), () => setImmediate(resolve)),
      );
    }
    response.end();
  };
}

async function play(file, recording, { cuts, streaming }) {
  const { url } = await modelServer([inPieces(responseOf(file, recording), cuts)]);
  const plugin = pluginFor(recording.protocol.split('.')[0]);
  const protocol = plugin.protocols.find(({ name }) => name === recording.protocol);
  const api = protocol.name === 'openai.responses' ? 'responses' : undefined;
  const adapter = createAdapter('upstream', {
    type: plugin.family,
    baseURL: url,
    apiKey: 'key',
    api,
    streaming,
  });
  const log = new CallLog('request', protocol);
  const call = {
    context: { traceId: 't' },
    signal: new AbortController().signal,
    onText() {},
    onReasoning() {},
    onActivity() {},
    onRequest() {},
  };
  const outcome = await adapter
    .chat(
      { model: 'model', messages: [userText('Hi')], tools: [] },
      { ...call, onChunk: (chunk) => log.add(chunk) },
    )
    .catch((error) => error);
  const envelope = {
    request_id: 'request',
    access_model: 'model',
    provider: { id: 'p', name: 'p' },
    protocol: { id: 'p', name: 'p' },
  };
  return {
    outcome,
    audit: await plugin.auditor.auditResponse(
      envelope,
      outcome instanceof Error ? log.failed(outcome) : log.done(),
    ),
  };
}

test.skipIf(!folder)('the corpus is whole', () => expect(files.length).toBeGreaterThanOrEqual(42));

describe.each(files)('%s', (file) => {
  const recording = JSON.parse(readFileSync(join(folder, file), 'utf8'));
  const { expected, streaming } = recording;

  test.each([0, 40])('cut %i times', async (cuts) => {
    const { outcome, audit } = await play(file, recording, { cuts, streaming });
    if (file.includes('error')) {
      expect(outcome).toBeInstanceOf(GanglionError);
      expect([outcome.code, audit.status]).toEqual([
        expect.stringMatching(/^PROVIDER_/),
        expect.stringMatching(/error|rate_limited/),
      ]);
      return;
    }
    if (outcome instanceof Error) throw outcome;
    // The corpus leaves a refusal's words out of its text, while a user of ours is shown them.
    if (file.includes('refusal')) expect(outcome.finishReason).toBe('refusal');
    else expect(textOf(outcome.message)).toBe(expected.text);
    expect(toolCallsOf(outcome.message).map(({ name, input }) => ({ name, input }))).toEqual(
      expected.toolCalls,
    );
    expect([audit.response, audit.input_tokens ?? null, audit.output_tokens ?? null]).toEqual([
      expected.text,
      expected.inputTokens,
      expected.outputTokens,
    ]);
    expect(outcome.usage.input).toBeGreaterThanOrEqual(expected.inputTokens ?? 0);
    expect(outcome.usage.output).toBeGreaterThanOrEqual(expected.outputTokens ?? 0);
  });
});
