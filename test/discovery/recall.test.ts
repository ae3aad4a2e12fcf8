import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { LocalEmbedder } from '../../src/providers/local-embedder.js';
import { testEngine } from '../support/engine.js';

const corpus = process.env.GANGLION_CORPUS;
if (!corpus) process.stderr.write('SKIPPED discovery recall: GANGLION_CORPUS is not set.\n');
const read = (file) => readFileSync(join(corpus, 'discovery', file), 'utf8');

async function recallAtFive(embedder?) {
  const rows = read('queries.jsonl')
    .trim()
    .split('\n')
    .map((line) => JSON.parse(line));
  const engine = testEngine({ discovery: { timeoutMs: 120_000 } });
  for (const tool of JSON.parse(read('tools.json')))
    await engine.registry.register({ kind: 'tool', ...tool });
  if (embedder)
    engine.useEmbedder(
      await embeddedAhead(
        embedder,
        rows.map(({ query }) => query),
      ),
    );
  let hits = 0;
  for (const { query, tool } of rows) {
    const matches = await engine.registry.discover(query, { kind: 'tool', limit: 5 });
    if (matches.some(({ descriptor }) => descriptor.name === tool)) hits++;
  }
  process.stderr.write(`Recall@5 with ${embedder?.id ?? 'no embedder'}: ${hits} of ${rows.length}\n`);
  return hits / rows.length;
}

/** The same vectors, but the queries' are computed in batches, which is cheaper than one at a time. */
async function embeddedAhead(embedder, queries) {
  const vectors = await embedder.embed(queries);
  const known = new Map(queries.map((query, at) => [query, vectors[at]]));
  return {
    id: embedder.id,
    embed: async (texts) =>
      texts.every((text) => known.has(text)) ? texts.map((text) => known.get(text)) : embedder.embed(texts),
  };
}

test.skipIf(!corpus)('recall@5 by words alone is at least 63%', async () => {
  expect(await recallAtFive()).toBeGreaterThanOrEqual(0.63);
});

test.skipIf(!corpus)('recall@5 with the local embedder is at least 73%', { timeout: 600_000 }, async () => {
  expect(await recallAtFive(new LocalEmbedder())).toBeGreaterThanOrEqual(0.73);
});
