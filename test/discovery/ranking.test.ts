import { expect, test } from 'vitest';
import { InMemoryVectorStore } from '../../src/store/vectors/in-memory.js';
import { recordingLogger, testEngine } from '../support/engine.js';

const TOOLS = [
  { name: 'getForecast', description: 'Reports the weather for a city', tags: ['outdoors', 'live'] },
  { name: 'convert_currency', description: 'Exchanges money between currencies', tags: ['live'] },
  { name: 'airqualityindex', description: 'Measures smog' },
  { name: 'docs', description: '搜索项目文档' },
];

async function stocked(config = {}) {
  const engine = testEngine(config);
  for (const tool of TOOLS) await engine.registry.register({ kind: 'tool', ...tool });
  const find = async (query, options?) =>
    (await engine.registry.discover(query, options)).map(({ descriptor }) => descriptor.name);
  return { engine, find };
}

/** Knows one concept, which joins two words that share no letters. */
function umbrellaEmbedder() {
  const seen: string[] = [];
  const embed = async (texts) => {
    seen.push(...texts);
    return texts.map((text) => (/umbrella|weather/.test(text) ? [1, 0] : [0, 1]));
  };
  return { id: 'umbrella', seen, embed };
}

test.each([
  ['exchanging', ['convert_currency']],
  ['FORECASTS', ['getForecast']],
  ['quality', ['airqualityindex']],
  ['请查找文档', ['docs']],
  ['what is the', []],
  ['', []],
])('%j finds %j', async (query, names) => {
  expect(await (await stocked()).find(query)).toEqual(names);
});

test('kind, tags and limit narrow a search, and a later registration is found', async () => {
  const { engine, find } = await stocked();
  expect(await find('weather city money')).toEqual(['getForecast', 'convert_currency']);
  expect(await find('weather city money', { limit: 1 })).toEqual(['getForecast']);
  expect(await find('weather money', { tags: ['live', 'outdoors'] })).toEqual(['getForecast']);
  await engine.registry.register({
    kind: 'skill',
    name: 'sky',
    description: 'weather',
    instructions: 'Look.',
  });
  expect(await find('weather', { kind: 'skill' })).toEqual(['sky']);
  expect(await find('weather')).toHaveLength(2);
  await expect(find('weather', { kind: 'tools' })).rejects.toThrow('did you mean "tool"');
});

test('an embedder finds by meaning, and a second engine on the store embeds only the query', async () => {
  const store = new InMemoryVectorStore();
  const embedders = [umbrellaEmbedder(), umbrellaEmbedder()];
  for (const embedder of embedders) {
    const { engine, find } = await stocked();
    engine.useVectorStore(store);
    engine.useEmbedder(embedder);
    await engine.start();
    expect(await find('umbrella', { kind: 'tool' })).toEqual(['getForecast']);
  }
  expect(embedders[0].seen).toHaveLength(TOOLS.length + 1);
  expect(embedders[1].seen).toEqual(['umbrella']);
});

test.each([true, false])(
  'enableVectorIndexing: %s decides whether start embeds',
  async (enableVectorIndexing) => {
    const { engine } = await stocked({ registry: { enableVectorIndexing } });
    const embedder = umbrellaEmbedder();
    engine.useEmbedder(embedder);
    await engine.start();
    expect(embedder.seen.some((text) => text.includes('smog'))).toBe(enableVectorIndexing);
  },
);

test.each([
  ['throws', () => Promise.reject(new Error('down'))],
  ['gives too few vectors', async () => []],
  ['hangs', () => new Promise(() => {})],
])('an embedder that %s leaves words, with a warning, until it recovers', async (_, embed) => {
  const logger = recordingLogger();
  const { engine, find } = await stocked({ logger, logLevel: 'warn', discovery: { timeoutMs: 50 } });
  const embedder = { id: 'flaky', embed };
  engine.useEmbedder(embedder);
  expect(await find('umbrella money')).toEqual(['convert_currency']);
  expect(logger.lines.some(({ message }) => message?.includes('words alone'))).toBe(true);
  embedder.embed = umbrellaEmbedder().embed;
  expect(await find('umbrella money')).toContain('getForecast');
});
