import { ToolContent } from 'ganglion';
import { deferred } from '../../src/util/waiting.js';
import { addTool, testEngine, untilAbort } from '../support/engine.js';
import { scratchFolder } from '../support/folders.js';
import { png } from '../support/images.js';
import { strictServer } from '../support/model-server.js';
import type { Asked } from '../support/strict/api.js';
import type { Step } from '../support/strict/server.js';

const image = (data: string) => ({ type: 'image', mimeType: 'image/png', data });
const JUNK = image(Buffer.from('This is no picture.').toString('base64'));
const [PHOTO, TALL, WIDE] = [png(40, 30), png(4, 9_000), png(2_100, 4)].map(image);
const prose = (words: number, seed: number) =>
  Array.from(
    { length: words },
    (_, index) => ['apple', 'river', '😀', 'stone', 'café'][(index * index + seed) % 5],
  ).join(' ');

/** What a user may send, by the number of the turn. */
export const INPUTS = {
  short: (n: number) => `Question ${n}`,
  long: (n: number) => `${prose(900, n)} ${n}`,
  triggering: (n: number) => `Can I deploy ${n}?`,
  'half a character': (n: number) => `Cut ${n} \ud83d`,
  photo: (n: number) => ({ content: [{ type: 'text', text: `See ${n}` }, PHOTO] }),
  'tall photo': () => ({ content: [TALL] }),
  'damaged photo': (n: number) => ({ content: [{ type: 'text', text: `See ${n}` }, JUNK] }),
  file: (n: number) => ({
    content: [
      {
        type: 'file',
        name: 'a.txt',
        mimeType: 'text/plain',
        data: Buffer.from(prose(600, n)).toString('base64'),
      },
    ],
  }),
};

export const TOOLS = {
  look: () => 'Nothing new.',
  empty: () => '',
  broken: () => Promise.reject(new Error('It broke.')),
  page: ({ n }) => prose(1_000, n),
  dump: ({ n }) => '😀'.repeat(n % 2) + prose(9_000, n),
  garbled: () => 'Cut \ud83d',
  screenshot: () => new ToolContent([PHOTO]),
  'full-page': () => new ToolContent([{ type: 'text', text: 'The page:' }, TALL]),
  gallery: () => new ToolContent(Array(11).fill(WIDE)),
  'bad-scan': () => new ToolContent([JUNK]),
};

/** It reads a long result, and reports. */
export const AGENT = {
  kind: 'agent',
  name: 'reader',
  description: 'Reads',
  instructions: 'You read the archive.',
  tools: ['archive'],
};
const inputOf = (name: string, n: number) => (name === AGENT.name ? { task: `Read part ${n}.` } : { n });

/** Schemas that other people's servers send, for tools that join in mid-session. */
export const SCHEMAS = {
  tuple: {
    type: 'object',
    properties: { at: { type: 'array', items: [{ type: 'number' }, { type: 'number' }] } },
  },
  'odd keys': { type: 'object', properties: { 'ids[]': { type: 'string' } } },
  'bare array': { type: 'object', properties: { list: { type: 'array' } } },
  union: {
    anyOf: [
      { type: 'object', required: ['a'] },
      { type: 'object', required: ['b'] },
    ],
  },
  recursive: {
    type: 'object',
    properties: { tree: { $ref: '#/definitions/node' } },
    definitions: { node: { type: 'object', properties: { next: { $ref: '#/definitions/node' } } } },
  },
};

export const OPTIONS = {
  none: {},
  instructions: { instructions: 'Be brief.' },
  'few tools': { allowTools: ['look', 'stall'] },
  'no tools': { allowTools: [] },
  effort: { effort: 'low' },
  schema: {
    outputSchema: { type: 'object', properties: { answer: { type: 'number' } }, required: ['answer'] },
  },
};

const FAILURES = {
  hiccup: { status: 500, message: 'Something went wrong.' },
  'rate limit': { status: 429, message: 'Slow down.', headers: { 'retry-after-ms': '1' } },
  outage: { status: 503, message: 'The service is down.' },
  'no credit': 'no credit',
};

/** Two providers' strict servers, and an engine that `play` takes through one generated turn at a time. */
export async function world({ routes, window, knowsWindow, charactersPerToken, temperature, idleTools }) {
  let now;
  const warnings: string[] = [];
  const dataDir = scratchFolder();

  function answer({ system, tools, turns, mayCall }: Asked, isFirstChoice: boolean): Step | Promise<Step> {
    const { failure, ending, n } = now;
    if (failure && isFirstChoice && now.step >= failure.at) {
      if (failure.kind === 'hiccup' || failure.kind === 'rate limit') now.failure = undefined;
      return { fail: FAILURES[failure.kind] };
    }
    if (system.startsWith('You summarise')) return 'They talked, and tools were used.';
    if (system.startsWith(AGENT.instructions))
      return turns.length === 1 ? { calls: [{ name: 'archive' }] } : 'I have read it.';
    const isOffered = (name: string) => mayCall && tools.some((tool) => tool.name === name);
    const names = now.loop[now.step++]?.filter(isOffered) ?? [];
    if (names.length > 0) {
      const calls = names.map((name) => ({ name, input: inputOf(name, now.called.push(name) + 100 * n) }));
      return { text: now.step % 2 ? '' : 'Let me see.', calls };
    }
    now.step = now.loop.length;
    if (ending === 'replaced in a tool' && isOffered('stall')) return { calls: [{ name: 'stall' }] };
    if (ending.startsWith('replaced')) return new Promise(() => now.stalled.resolve());
    if (ending === 'cut by the limit') return { text: n % 2 ? 'Well,' : '', cut: 'length' };
    if (ending === 'filtered') return { text: n % 2 ? 'Well,' : '', cut: 'filter' };
    const needsCorrecting = now.options === 'schema' && n % 2 === 0 && now.answers++ === 0;
    return needsCorrecting ? 'No JSON.' : `{"answer":${n}}`;
  }

  const servers = await Promise.all(
    routes.map(([family], index) =>
      strictServer(family, (asked) => answer(asked, index === 0), { window, charactersPerToken }),
    ),
  );
  const [[provider, model]] = routes;
  const config = {
    dataDir,
    providers: Object.fromEntries(
      routes.map(([family, defaultModel], index) => [
        family,
        {
          ...servers[index].settings,
          defaultModel,
          ...(knowsWindow && { models: { '*': { contextTokens: window } } }),
        },
      ]),
    ),
    models: {
      capabilityMapping: { 'high-reasoning': { provider, model, temperature } },
      providerFallbackOrder: routes.map(([family]) => family),
      maxRetries: 1,
      retryDelayMs: 1,
    },
  };

  const added = new Map<string, object>();
  const addAwkward = (name: string) => addTool(engine, name, () => 'ok', { inputSchema: added.get(name) });
  let engine;
  async function start() {
    engine = testEngine(config);
    engine.useEmitter({
      emit: ({ type, payload }) => void (type === 'warning' && warnings.push(payload.message)),
    });
    const trigger = { type: 'keyword', keywords: ['deploy'] };
    await engine.registry.register({
      kind: 'rule',
      name: 'fridays',
      description: 'Not on a Friday.',
      content: '',
      trigger,
    });
    for (const [name, execute] of Object.entries(TOOLS))
      await addTool(engine, name, (input) => now.ran.push(name) && execute(input));
    await addTool(engine, 'stall', (_, { signal }) => now.stalled.resolve() ?? untilAbort(signal));
    await addTool(engine, 'archive', () => prose(9_000, 0));
    await engine.registry.register(AGENT);
    for (let index = 0; index < idleTools; index++) await addTool(engine, `idle-${index}`, () => 'ok');
    for (const name of added.keys()) await addAwkward(name);
  }
  await start();

  return {
    servers,
    warnings,
    /** Gives no output for a turn that hangs, which the next one replaces. */
    async play(turn, n: number) {
      if (turn.restart) await engine.dispose().then(start);
      if (turn.newAccount) for (const server of servers) server.options.account = `account-${n}`;
      if (turn.newTool) {
        added.set(`awkward-${n}`, SCHEMAS[turn.newTool]);
        await addAwkward(`awkward-${n}`);
      }
      now = { ...turn, n, step: 0, answers: 0, called: [], ran: [], stalled: deferred() };
      const running = engine.run(INPUTS[turn.input](n), { sessionId: 's', ...OPTIONS[turn.options] });
      return {
        output: await Promise.race([running, now.stalled.promise]),
        called: now.called.filter((name) => name !== AGENT.name),
        ran: now.ran,
      };
    },
    async close() {
      await engine.dispose();
      for (const server of servers) server.close();
    },
  };
}
