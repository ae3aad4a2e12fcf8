import { mkdirSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { textOf } from '../../src/protocol/messages.js';
import { addTool, callTo, lastText, scriptedEngine, testNeuron } from '../support/engine.js';
import { scratchFolder } from '../support/folders.js';

const answers = (count) => Array.from({ length: count }, () => ({ text: 'Done.' }));
const shown = ({ system, messages }) => [system, ...messages.map(textOf)].join('\n');
const offered = (request) => request.tools.map(({ name }) => name);
const rule = (name, more = {}) => ({ kind: 'rule', name, description: name, content: `<${name}>`, ...more });
const skill = (name, more = {}) => ({
  kind: 'skill',
  name,
  description: name,
  instructions: `<${name}>`,
  ...more,
});
const warnings = (events) =>
  events.filter(({ type }) => type === 'warning').map(({ payload }) => payload.message);

async function engineWith(descriptors, script, config = {}) {
  const made = scriptedEngine(script, config);
  for (const descriptor of descriptors) await made.engine.registry.register(descriptor);
  return made;
}

describe.each(['rule', 'skill', 'tool', 'agent'])('triggers of a %s', (kind) => {
  const subject = (trigger) => ({
    ...(kind === 'rule' ? rule('subject') : skill('subject')),
    kind,
    description: 'Handles invoices and refunds',
    trigger,
  });
  const tookPart = (request) => shown(request).includes('<subject>') || offered(request).includes('subject');

  test.each([
    [{ type: 'always' }, { Hello: true }],
    [
      { type: 'keyword', keywords: ['Ledger'] },
      { 'Open the LEDGER': true, 'Refund my invoice': false },
    ],
    [{ type: 'semantic' }, { 'Refund my invoice': true, 'Write a poem': false }],
    [{ type: 'semantic', threshold: 0.95 }, { 'Refund my invoice': false }],
    [
      { type: 'explicit' },
      { 'Ask @subject.': true, 'subject: refund invoices': false, 'a@subject @subject-b': false },
    ],
    [
      { type: 'custom', handler: 'shouts' },
      { 'Now!': true, '@subject now': false },
    ],
  ])('%j', async (trigger, expected) => {
    const { engine, model } = await engineWith([subject(trigger)], answers(3));
    engine.registry.registerTrigger('shouts', ({ query }) => query.endsWith('!'));
    for (const query of Object.keys(expected)) await engine.run(query);
    expect(model.requests.map(tookPart)).toEqual(Object.values(expected));
  });

  test('activate brings it in, and so does a chain of requirements', async () => {
    const trigger = { type: 'explicit' };
    const middle = skill('middle', { trigger, requires: [{ kind, name: 'subject' }] });
    const top = rule('top', { trigger, requires: [{ kind: 'skill', name: 'middle' }] });
    const { engine, model } = await engineWith([subject(trigger), middle, top], answers(3));
    for (const activate of [['subject'], ['top'], []]) await engine.run('Hello', { activate });
    expect(model.requests.map(tookPart)).toEqual([true, true, false]);
  });
});

test('a missing or failing trigger, or an unknown name, is a warning', async () => {
  const custom = (handler) => rule(handler, { trigger: { type: 'custom', handler } });
  const { engine, model, events } = await engineWith([custom('absent'), custom('broken')], answers(1));
  engine.registry.registerTrigger('broken', () => Promise.reject(new Error('no database')));
  expect((await engine.run('Hello', { activate: ['nobody'] })).status).toBe('success');
  expect(model.requests[0].system).not.toMatch(/<absent>|<broken>/);
  for (const part of ['registerTrigger', 'no database', 'nobody'])
    expect(warnings(events).join()).toContain(part);
});

test('the prompt is in order, and its prefix is byte-identical across turns', async () => {
  const { engine, model } = await engineWith(
    [
      rule('late', { trigger: { type: 'keyword', keywords: ['branch'] } }),
      skill('git-workflow', { description: 'Branching and commits in git' }),
      rule('a-soft', { type: 'preference' }),
      rule('z-hard', { scope: ['output'] }),
      rule('for-plans', { scope: ['planning'] }),
    ],
    answers(2),
  );
  await engine.run('Hello', { sessionId: 's' });
  await engine.run('Name my git branch', { sessionId: 's' });
  const [first, second] = model.requests;
  expect(second.stableSystemLength).toBe(first.system.length);
  expect(second.system).toBe(first.system);
  expect(shown(second)).toMatch(/<z-hard>.*<a-soft>.*- git-workflow: Branching.*<late>.*<git-workflow>/s);
  expect(shown(second)).not.toContain('<for-plans>');
  expect(shown(first)).not.toMatch(/<late>|<git-workflow>/);
});

test("read-skill gives instructions and files, and nothing outside the skill's folder", async () => {
  const root = scratchFolder();
  const directory = join(root, 'pdf');
  mkdirSync(directory);
  writeFileSync(join(directory, 'forms.md'), 'Fill each field.');
  writeFileSync(join(root, 'private.txt'), 'not for the model');
  symlinkSync(root, join(directory, 'link'));
  const cases = [
    [{}, '- forms.md'],
    [{ path: 'forms.md' }, 'Fill each field.'],
    [{ path: '../private.txt' }, 'outside the folder'],
    [{ path: join(root, 'private.txt') }, 'outside the folder'],
    [{ path: 'link/private.txt' }, 'outside the folder'],
    [{ path: 'none.md' }, 'has no file'],
    [{ name: 'hidden' }, 'no skill named'],
  ];
  const { engine, model } = await engineWith(
    [
      skill('pdf', { directory, resources: [{ path: 'forms.md' }] }),
      skill('hidden', { trigger: { type: 'explicit' } }),
    ],
    [...cases.map(([input]) => callTo('read-skill', { name: 'pdf', ...input })), ...answers(1)],
  );
  await engine.run('Hello');
  expect(model.requests.slice(1).map(lastText)).toEqual(
    cases.map(([, text]) => expect.stringContaining(text)),
  );
});

describe('the offer', () => {
  async function catalogue(size, script, config = {}) {
    const made = scriptedEngine(script, config);
    for (let n = 0; n < size; n++) await addTool(made.engine, `filler-${n}`, () => 'ok');
    await addTool(made.engine, 'forecast', () => 'Sunny', { description: 'Reports the weather' });
    await addTool(made.engine, 'pay', () => 'Paid', { description: 'Settles invoices', sideEffect: 'write' });
    return made;
  }
  const search = callTo('search-tools', { query: 'invoice' });

  test('a small catalogue is offered whole, with no search', async () => {
    const { engine, model } = await catalogue(1, answers(1));
    await engine.run('Hello');
    expect(offered(model.requests[0])).toEqual(['filler-0', 'forecast', 'pay', 'make-plan', 'read-result']);
  });

  test('a large one gives the best, then what is found, and keeps what was just used', async () => {
    const { engine, model } = await catalogue(40, [search, callTo('pay'), ...answers(2)]);
    await engine.run('How is the weather?', { sessionId: 's' });
    await engine.run('Again', { sessionId: 's' });
    expect(offered(model.requests[0])).toEqual(['forecast', 'make-plan', 'read-result', 'search-tools']);
    expect(offered(model.requests[1])).toContain('pay');
    expect(lastText(model.requests[2])).toBe('Paid');
    expect(offered(model.requests[3])).toContain('pay');
  });

  test('neither a search nor activate reveals what the gate forbids', async () => {
    const { engine, model } = await catalogue(40, [search, ...answers(1)]);
    await engine.run('Pay my invoice', { scopes: ['read'], activate: ['pay'] });
    expect(model.requests.flatMap(offered)).not.toContain('pay');
    expect(lastText(model.requests[1])).toContain('No tool matches');
  });

  test('neurons and agents are matched too', async () => {
    const { engine, model } = await catalogue(40, answers(1));
    await engine.registry.register({ ...skill('critic'), kind: 'agent', description: 'Reviews poems' });
    await testNeuron(engine, { type: 'core/translate', description: 'Translates text' }, () => 'ok');
    await engine.run('Translate and review this poem');
    expect(offered(model.requests[0])).toEqual([
      'core/translate',
      'critic',
      'make-plan',
      'read-result',
      'search-tools',
    ]);
  });

  test('finds are still offered when a run is resumed', async () => {
    const dataDir = scratchFolder();
    const ids = { sessionId: 's', requestId: 'r' };
    const first = await catalogue(40, [search, callTo('stall')], { dataDir });
    const calls = await addTool(first.engine, 'stall', () => new Promise(() => {}));
    const stopped = first.engine.run('Hello', ids);
    await expect.poll(() => calls.length, { timeout: 10_000 }).toBe(1);
    await first.engine.dispose();
    await stopped;
    const { engine, model } = await catalogue(40, answers(1), { dataDir });
    await engine.run('Hello', ids);
    expect(offered(model.requests[0])).toContain('pay');
  });
});
