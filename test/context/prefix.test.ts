import { expect, test } from 'vitest';
import { z } from 'zod';
import { addTool, callTo } from '../support/engine.js';
import { allText, prose, windowed } from './rig.js';

const SESSION = { sessionId: 's' };
const roomy = (answer = () => 'ok', config = {}) =>
  windowed(answer, { memory: { contextTokenLimit: 1_000_000 }, ...config });
const offered = ({ tools }) => tools.map(({ name }) => name);
const bytesOf = ({ tools, withheldTools = tools, system, messages }) =>
  [withheldTools, system, ...messages].map((part) => JSON.stringify(part)).join('\n');
const topicOf = (n) => `topic${n.toString(36)}x`;
const rule = (name, trigger) => ({ kind: 'rule', name, description: name, content: `<${name}>`, trigger });

async function addTools(engine, count, from = 0) {
  for (let n = from; n < from + count; n++)
    await addTool(engine, `tool-${n}`, () => (n % 20 === 7 ? prose(12_000) : 'done'), {
      description: `Handles ${topicOf(n)}`,
    });
}

function sharedLength(a, b) {
  let at = 0;
  while (at < a.length && a[at] === b[at]) at++;
  return at;
}

test('over 60 turns with 60 tools, rules and large results, over 90% of each prompt repeats the last', async () => {
  let turn = 0;
  const { engine, answers } = roomy((request) =>
    request.messages.at(-1).role === 'tool' ? 'ok' : callTo(`tool-${turn}`),
  );
  await addTools(engine, 60);
  await engine.registry.register(rule('late', { type: 'keyword', keywords: [topicOf(30), topicOf(40)] }));
  for (; turn < 60; turn++) {
    await engine.run(`Please do ${topicOf(turn)}`, SESSION);
    expect(offered(answers().at(-2))).toContain(`tool-${turn}`);
  }
  const prompts = answers().map(bytesOf);
  const shared = prompts.slice(1).map((prompt, at) => sharedLength(prompt, prompts[at]));
  expect(shared.reduce((a, b) => a + b) / prompts.join('').length).toBeGreaterThan(0.9);
  expect(shared.filter((length, at) => length < prompts[at].length)).toHaveLength(1);
  expect(prompts.at(-1).split('<late>')).toHaveLength(2);
});

test('a restart keeps the offer and the notes, and the transcript shows neither', async () => {
  const start = async (config) => {
    const rig = roomy(undefined, config);
    await addTools(rig.engine, 40);
    await rig.engine.registry.register(rule('first', { type: 'keyword', keywords: [topicOf(3)] }));
    return rig;
  };
  const first = await start();
  await first.engine.run(topicOf(3), SESSION);
  await first.engine.dispose();
  const second = await start({ dataDir: first.dataDir });
  await second.engine.run('Thanks', SESSION);
  expect(allText(first.answers()[0])).toContain('<first>');
  expect(bytesOf(second.answers()[0]).startsWith(bytesOf(first.answers()[0]))).toBe(true);
  expect(JSON.stringify(await second.engine.sessions.read('s'))).not.toContain('<first>');
});

test('what a request sets for itself holds for its turn, and a forbidden tool leaves and comes back', async () => {
  const { engine, answers } = roomy();
  await addTools(engine, 2);
  await addTool(engine, 'asked', () => '', { trigger: { type: 'explicit' } });
  await addTool(engine, 'staff', () => '', { trigger: { type: 'custom', handler: 'shouts' } });
  await engine.registry.register(rule('asked', { type: 'explicit' }));
  await engine.registry.register(rule('staff', { type: 'custom', handler: 'shouts' }));
  engine.registry.registerTrigger('shouts', ({ query }) => query.endsWith('!'));
  await engine.run('One', SESSION);
  await engine.run('Two!', { ...SESSION, instructions: '<own>', activate: ['asked'] });
  await engine.run('Three', { ...SESSION, allowTools: ['tool-1'] });
  await engine.run('Four', SESSION);
  const [one, two, three, four] = answers();
  expect(offered(two)).toEqual([...offered(one), 'asked', 'staff']);
  expect(two.system).toMatch(/<asked>.*<staff>.*<own>/s);
  expect(offered(three)).toEqual(['tool-1', 'make-plan', 'read-result']);
  expect(bytesOf(four).startsWith(bytesOf(one))).toBe(true);
  expect(bytesOf(four)).not.toMatch(/asked|staff|<own>/);
});

test('an offer from a huge catalogue doubles up to its limit, and a find then takes the place of the oldest', async () => {
  const { engine, answers } = roomy(
    (request) =>
      allText(request).endsWith('Search') ? callTo('search-tools', { query: 'Handles', limit: 20 }) : 'ok',
    { discovery: { maxOffered: 16 } },
  );
  await addTools(engine, 200);
  const own = () => offered(answers().at(-1)).filter((name) => name.startsWith('tool-'));
  const offers = [];
  for (let turn = 0; turn < 8; turn++) offers.push((await engine.run(topicOf(150 + turn), SESSION)) && own());
  expect(offers.map(({ length }) => length)).toEqual([1, 2, 4, 8, 14, 14, 14, 14]);
  expect(offers.every((offer) => offers.at(-1).join().startsWith(offer.join()))).toBe(true);
  await engine.run('Search', SESSION);
  expect([own().length, own().includes('tool-150')]).toEqual([20, false]);
});

test('an offer does not shrink when its catalogue becomes large', async () => {
  const { engine, answers } = roomy();
  await addTools(engine, 30);
  await engine.run('Hello', SESSION);
  await addTools(engine, 10, 30);
  await engine.run('Hello', SESSION);
  expect(offered(answers()[1])).toEqual([...offered(answers()[0]), 'search-tools']);
});

test('a rule that is triggered again after it was compressed away is there again', async () => {
  const { engine, answers, compressions } = windowed(() => 'ok', { memory: { headKeep: 0 } });
  await engine.registry.register(rule('fox', { type: 'keyword', keywords: ['fox'] }));
  for (let turn = 0; turn < 12; turn++) await engine.run(prose(200), SESSION);
  expect(compressions()).not.toEqual([]);
  expect(answers().map((request) => allText(request).split('<fox>').length - 1)).toEqual(Array(12).fill(1));
});

test('the correction of a structured answer, and a warning about repeats, are added at the end and stay', async () => {
  const script = [...Array(3).fill(callTo('tool-0')), 'It is 1', '{"n":1}', '{"n":2}'];
  const { engine, answers } = roomy(() => script.shift());
  await addTools(engine, 1);
  for (const input of ['One', 'Two'])
    await engine.run(input, { ...SESSION, outputSchema: z.object({ n: z.number() }) });
  const prompts = answers().map(bytesOf);
  expect(prompts.map((prompt) => prompts.at(-1).startsWith(prompt))).toEqual(Array(6).fill(true));
  expect(prompts.at(-1)).toMatch(/repeated this same call.*cannot be used/s);
  expect(answers()[4].tools).toEqual([]);
});
