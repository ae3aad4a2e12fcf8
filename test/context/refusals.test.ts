import { GanglionError, ToolContent } from 'ganglion';
import { MockProviderAdapter } from 'ganglion/testing';
import { describe, expect, test } from 'vitest';
import { addTool, callTo } from '../support/engine.js';
import { allText, prose, sizeOf, windowed } from './rig.js';

const SESSION = { sessionId: 's' };
const IMAGE = { type: 'image', mimeType: 'image/png', data: 'QkFE' };
const GOOD_IMAGE = { ...IMAGE, data: 'R09PRA==' };

const refuse = (message, status = 400) => ({
  error: new GanglionError('PROVIDER_REJECTED', message, { details: { status } }),
});
const has = (request, text) => JSON.stringify(request.messages).includes(text);
const afterTool = (request) => request.messages.at(-1).role === 'tool';
const repairsIn = ({ events }) =>
  events.filter(({ type, payload }) => type === 'warning' && payload.refusal).map(({ payload }) => payload);

/** A model that refuses with whatever `objection` gives, and otherwise answers. */
function picky(objection, answer = () => 'ok', config = {}) {
  const refused = [];
  const rig = windowed(
    (request, call) => {
      const refusal = objection(request, call);
      if (refusal) refused.push(request);
      return refusal || answer(request);
    },
    { ...config, memory: { contextTokenLimit: 100_000, ...config.memory } },
  );
  return { ...rig, refused };
}

describe.each([
  ['media', 'The image could not be read.', 400],
  ['unknown', 'Bad Request', 400],
  ['unknown', 'Payload Too Large', 413],
])('an image refused as %s (%s)', (cause, said, status) => {
  const objection = (request) => has(request, IMAGE.data) && refuse(said, status);

  test("a tool's gives way to a note, which lasts through a restart and leaves the transcript whole", async () => {
    const first = picky(objection, (request) => (afterTool(request) ? 'Seen' : callTo('shot')));
    await addTool(first.engine, 'shot', () => new ToolContent([{ type: 'text', text: 'The page' }, IMAGE]));
    expect((await first.engine.run('Look', SESSION)).content).toBe('Seen');
    expect(allText(first.answers().at(-1))).toMatch(/The page.*image is left out/);
    expect(repairsIn(first)).toEqual([
      { refusal: cause, message: expect.stringContaining('a note in place of an earlier image') },
    ]);
    await first.engine.dispose();

    const second = picky(objection, () => 'ok', { dataDir: first.dataDir });
    expect((await second.engine.run('Again', SESSION)).status).toBe('success');
    expect(second.refused).toEqual([]);
    expect(JSON.stringify(await second.engine.sessions.read('s'))).toContain(IMAGE.data);
  });

  test("the request's own fails its turn alone, and costs the history nothing", async () => {
    const rig = picky(objection);
    await rig.engine.run({ content: [{ type: 'text', text: prose(2_000, 'First') }, GOOD_IMAGE] }, SESSION);
    const failed = await rig.engine.run({ content: [{ type: 'text', text: 'Second' }, IMAGE] }, SESSION);
    expect(failed).toMatchObject({ status: 'failed', error: { details: { refusal: cause } } });
    expect(rig.refused.length).toBeLessThanOrEqual(9);
    expect(rig.refused.every((request) => has(request, 'Second'))).toBe(true);
    const before = rig.refused.length;
    expect((await rig.engine.run('Third', SESSION)).status).toBe('success');
    expect(rig.refused).toHaveLength(before);
    expect(['First', GOOD_IMAGE.data, 'Second'].map((text) => has(rig.answers().at(-1), text))).toEqual([
      true,
      true,
      false,
    ]);
    expect(rig.compressions()).toEqual([]);
  });
});

test('a passing refusal with no cause changes nothing', async () => {
  let calls = 0;
  const rig = picky(() => ++calls === 2 && refuse('Upstream error'));
  for (const input of ['One', 'Two'])
    expect((await rig.engine.run(input, { ...SESSION, effort: 'low' })).status).toBe('success');
  expect(rig.answers()[2]).toEqual(rig.answers()[1]);
  expect(repairsIn(rig)).toEqual([]);
});

test('a summary that was cut gives way to excerpts', async () => {
  const rig = windowed(() => 'ok', { summarise: () => ({ text: 'The user', finishReason: 'length' }) });
  for (let turn = 0; turn < 10; turn++) await rig.engine.run(prose(200), SESSION);
  expect(rig.compressions()).toMatchObject([{ method: 'excerpt' }]);
});

test('of two images, only the one that is refused goes', async () => {
  const rig = picky(
    (request) => has(request, IMAGE.data) && refuse('Bad image'),
    (request) => (afterTool(request) ? 'ok' : callTo('shot')),
  );
  await addTool(rig.engine, 'shot', () => new ToolContent([GOOD_IMAGE, IMAGE]));
  expect((await rig.engine.run('Look')).status).toBe('success');
  expect(has(rig.answers().at(-1), GOOD_IMAGE.data)).toBe(true);
});

test('two faults behind one vague refusal do not cost the conversation its text', async () => {
  const rig = picky(
    (request) =>
      has(request, 'Third') && (has(request, IMAGE.data) || request.effort) && refuse('Bad Request'),
  );
  await rig.engine.run({ content: [{ type: 'text', text: 'First' }, IMAGE] }, SESSION);
  expect((await rig.engine.run('Third', { ...SESSION, effort: 'high' })).status).toBe('success');
  expect(has(rig.answers().at(-1), 'First')).toBe(true);
});

test.each([
  'library/small:latest does not support tools',
  '"auto" tool choice requires --enable-auto-tool-choice and --tool-call-parser to be set',
])('a model that takes no tools answers without them: %s', async (said) => {
  const rig = picky((request) => request.tools.length > 0 && refuse(said));
  await addTool(rig.engine, 'fetch', () => 'A page');
  for (const text of ['First', 'Second'])
    expect((await rig.engine.run(text, SESSION)).status).toBe('success');
  expect(rig.refused).toHaveLength(1);
  expect(repairsIn(rig)).toEqual([
    { refusal: 'tool', message: expect.stringContaining('without any tools') },
  ]);
});

test('a count that includes the allowed output does not shrink the window beyond the limit', async () => {
  const rig = picky(
    ({ maxOutputTokens = 32_000 }) =>
      maxOutputTokens > 7_900 && refuse('Request too large for m (TPM): Limit 8000, Requested 32100', 413),
  );
  await rig.engine.run('First', SESSION);
  expect((await rig.engine.run('Second', SESSION)).status).toBe('success');
  expect(rig.answers().at(-1).maxOutputTokens).toBe(1_600);
  expect(has(rig.answers().at(-1), 'First')).toBe(true);
  expect(rig.refused).toHaveLength(1);
});

describe('filtered content', () => {
  const objection = (request) => has(request, 'FORBIDDEN') && refuse('The prompt was filtered.');

  test("a tool's result gives way to a note, and its call stays", async () => {
    const rig = picky(objection, (request) => (afterTool(request) ? 'Read' : callTo('fetch')));
    await addTool(rig.engine, 'fetch', () => 'FORBIDDEN');
    expect((await rig.engine.run('Fetch it', SESSION)).content).toBe('Read');
    expect(
      rig
        .answers()
        .at(-1)
        .messages.map(({ role }) => role),
    ).toEqual(['user', 'assistant', 'tool']);
    expect(rig.refused).toHaveLength(1);
  });

  test('a request is not carried to another provider, and its user hears why', async () => {
    const other = new MockProviderAdapter([], 'other');
    const rig = picky(objection, undefined, {
      providers: { other },
      models: { providerFallbackOrder: ['mock', 'other'] },
    });
    expect((await rig.engine.run('FORBIDDEN', SESSION)).content).toContain('content filter');
    expect(other.requests).toEqual([]);
    expect((await rig.engine.run('Sorry', SESSION)).status).toBe('success');
  });

  test('a rule that the request triggered is never what gives way', async () => {
    const rig = picky(objection);
    const trigger = { type: 'keyword', keywords: ['deploy'] };
    await rig.engine.registry.register({
      kind: 'rule',
      name: 'r',
      description: 'r',
      content: 'FORBIDDEN',
      trigger,
    });
    expect((await rig.engine.run('Deploy it', SESSION)).status).toBe('failed');
  });

  test('an empty reply that a filter ended is repaired in the same way', async () => {
    const rig = picky((request) => has(request, 'FORBIDDEN') && { finishReason: 'refusal' });
    expect((await rig.engine.run('FORBIDDEN', SESSION)).error.details.refusal).toBe('filtered');
    expect((await rig.engine.run('Sorry', SESSION)).status).toBe('success');
  });
});

test('refused reasoning is dropped for good, and later reasoning is kept', async () => {
  let turn = 0;
  const rig = picky(
    (request) => has(request, 'thought-0') && refuse('Invalid `signature` in `thinking` block'),
    () => ({ text: 'ok', reasoning: `thought-${turn++}` }),
  );
  for (const input of ['One', 'Two', 'Three'])
    expect((await rig.engine.run(input, SESSION)).status).toBe('success');
  expect(rig.refused).toHaveLength(1);
  expect(has(rig.answers().at(-1), 'thought-1')).toBe(true);
});

describe('parameters', () => {
  const routed = (route) => ({
    models: { capabilityMapping: { 'high-reasoning': { provider: 'mock', model: 'm', ...route } } },
  });

  test('each that is named goes in turn, and the rest stay, through a checkpoint but not a clearing', async () => {
    const rig = picky(
      ({ temperature, effort }) =>
        (temperature !== undefined && refuse("Unsupported value: 'temperature'")) ||
        (effort && refuse("Unknown parameter: 'reasoning_effort'")),
      undefined,
      {
        ...routed({ temperature: 0.2, effort: 'low', maxOutputTokens: 100 }),
        memory: { contextTokenLimit: 2_000 },
      },
    );
    await rig.engine.run('Hi', SESSION);
    expect(repairsIn(rig)[0].message).toContain('without temperature, and without effort');
    for (let turn = 0; turn < 10; turn++) await rig.engine.run(prose(200), SESSION);
    expect([rig.refused.length, rig.compressions().length, rig.answers().at(-1).maxOutputTokens]).toEqual([
      2, 1, 100,
    ]);
    await rig.engine.sessions.clear('s');
    await rig.engine.run('Hi', SESSION);
    expect(rig.refused).toHaveLength(4);
  });

  test.each([
    ["Unrecognized request argument supplied: 'store'", ['store']],
    ['generationConfig.topK is not supported', ['generationConfig.topK']],
    ['We could not store your request with this provider', ['generationConfig.topK']],
  ])('"%s" drops %j from the body', async (said, omit) => {
    const rig = picky((request, call) => {
      const body = { model: 'm', store: false, provider: { zdr: true }, generationConfig: { topK: 3 } };
      call.onRequest({ protocol: 'test', streaming: true, body });
      return !request.omit && refuse(said);
    });
    await rig.engine.run('Hi');
    expect(rig.answers().at(-1).omit).toEqual(omit);
  });

  test('one effort that is refused does not rule out another', async () => {
    const rig = picky(({ effort }) => effort === 'high' && refuse("Unsupported value: 'reasoning_effort'"));
    for (const effort of ['high', 'low', 'high']) await rig.engine.run('Hi', { ...SESSION, effort });
    expect(rig.answers().map(({ effort }) => effort)).toEqual(['high', undefined, 'low', undefined]);
  });

  test('an output limit is lowered to the one that is named', async () => {
    const rig = picky(
      ({ maxOutputTokens }) => maxOutputTokens > 4_096 && refuse('max_tokens: 9000 > 4096'),
      undefined,
      routed({ maxOutputTokens: 9_000 }),
    );
    await rig.engine.run('Hi');
    expect(rig.answers().map(({ maxOutputTokens }) => maxOutputTokens)).toEqual([9_000, 4_096]);
  });
});

describe('tools', () => {
  const odd = { inputSchema: { type: 'object', properties: { n: { type: 'number', multipleOf: 3 } } } };
  const oddAt = ({ tools }) =>
    tools.findIndex(({ inputSchema }) => JSON.stringify(inputSchema).includes('multipleOf'));

  test('each that is named is left out, until its schema changes', async () => {
    const rig = picky(
      (request) => oddAt(request) >= 0 && refuse(`tools.${oddAt(request)}.input_schema: invalid`),
    );
    for (const name of ['a', 'b', 'c']) await addTool(rig.engine, name, () => '', name === 'c' ? {} : odd);
    const offered = async () =>
      (await rig.engine.run('Hi', SESSION)) &&
      rig
        .answers()
        .at(-1)
        .tools.map(({ name }) => name);
    expect(await offered()).toEqual(['c', 'make-plan', 'read-result']);
    await rig.engine.registry.unregister('tool', 'a');
    await addTool(rig.engine, 'a', () => '');
    expect(await offered()).toEqual(['a', 'c', 'make-plan', 'read-result']);
    expect(rig.refused).toHaveLength(2);
  });

  test('if none is named the schemas are loosened, and the gate still checks calls', async () => {
    const rig = picky(
      (request) => oddAt(request) >= 0 && refuse('Bad Request'),
      (request) => (afterTool(request) ? 'ok' : callTo('a', { n: 4 })),
    );
    const calls = await addTool(rig.engine, 'a', () => '', odd);
    expect((await rig.engine.run('Hi')).metadata.toolCalls).toMatchObject([
      { errorCode: 'TOOL_INVALID_INPUT' },
    ]);
    expect(calls).toEqual([]);
  });
});

describe('length', () => {
  test.each([
    (size) => `prompt is too long: ${size} tokens > 4000 maximum`,
    () => 'Your input exceeds the context window of this model.',
    () => 'Bad Request',
  ])('no turn is lost to a smaller window than was set (%#)', async (words) => {
    const rig = picky((request) => sizeOf(request) > 4_000 && refuse(words(sizeOf(request))));
    for (let turn = 0; turn < 30; turn++)
      expect((await rig.engine.run(prose(400, `${turn}.`), SESSION)).status).toBe('success');
    expect(rig.refused.length).toBeLessThanOrEqual(words(0) === 'Bad Request' ? 8 : 1);
  });

  test('a request that is too long by itself fails, and teaches the session nothing', async () => {
    const rig = picky((request) => sizeOf(request) > 4_000 && refuse('The prompt is too long'));
    await rig.engine.run(prose(2_000, 'First'), SESSION);
    expect((await rig.engine.run(prose(5_000), SESSION)).content).toContain(
      'more than the language model can read',
    );
    await rig.engine.run('Third', SESSION);
    expect(rig.answers().at(-1).messages).toHaveLength(3);
    expect(rig.compressions()).toEqual([]);
  });

  test('reported usage corrects the count, so that a provider that counts double never has to refuse', async () => {
    const rig = picky(
      (request) => 2 * sizeOf(request) > 8_000 && refuse('The prompt is too long'),
      (request) => ({ text: 'ok', usage: { input: 2 * sizeOf(request), output: 1 } }),
      { memory: { contextTokenLimit: 8_000 } },
    );
    for (let turn = 0; turn < 30; turn++) await rig.engine.run(prose(400, `${turn}.`), SESSION);
    expect([rig.refused, rig.compressions().length > 0]).toEqual([[], true]);
  });

  test('a fallback gets the prompt fitted to its own window, text files included', async () => {
    const small = new MockProviderAdapter(Array(9).fill('ok'), 'small');
    let isDown = false;
    const rig = picky(() => isDown && refuse('Your credit balance is too low'), undefined, {
      providers: { small },
      models: {
        capabilityMapping: {
          'high-reasoning': { provider: 'mock', model: 'm' },
          other: { provider: 'small', model: 's', contextTokens: 2_000 },
        },
        providerFallbackOrder: ['mock', 'small'],
      },
    });
    const file = { type: 'file', mimeType: 'text/plain', data: Buffer.from(prose(5_000)).toString('base64') };
    await rig.engine.run({ content: [{ type: 'text', text: 'Keep this' }, file] }, SESSION);
    isDown = true;
    expect((await rig.engine.run('Hi', SESSION)).status).toBe('success');
    expect([
      rig.refused.length,
      has(small.requests.at(-1), file.data),
      small.requests.at(-1).contextTokens,
    ]).toEqual([1, false, 2_000]);
    isDown = false;
    await rig.engine.run('Back', SESSION);
    expect(has(rig.answers().at(-1), file.data)).toBe(true);
  });
});
