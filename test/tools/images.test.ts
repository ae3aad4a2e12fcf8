import { expect, test } from 'vitest';
import { addTool, callTo, lastText, scriptedEngine, untilAbort } from '../support/engine.js';
import { scratchFolder } from '../support/folders.js';
import { modelServer } from '../support/model-server.js';

const image = { type: 'image', mimeType: 'image/png', data: 'iVBORw0KGgoAAAAN' };
const draw = callTo('generate-image', { prompt: 'A cat', size: '512x512' });
const tools = { builtin: ['generate-image'] };

async function studio() {
  const { url, requests } = await modelServer([
    (_, response) =>
      void response
        .writeHead(200, { 'content-type': 'application/json' })
        .end(JSON.stringify({ data: [{ b64_json: image.data }] })),
  ]);
  const config = {
    dataDir: scratchFolder(),
    tools,
    providers: { openai: { apiKey: 'key', baseURL: url } },
    models: { capabilityMapping: { 'text-to-image': { provider: 'openai', model: 'painter' } } },
  };
  return { config, requests };
}

test.each([
  ['Here it is.', 'composite'],
  ['', 'image'],
])('a picture goes with the answer %j, and not to the model', async (answer, type) => {
  const { config, requests } = await studio();
  const { engine, model, events } = scriptedEngine([draw, answer], config);
  const output = await engine.run('Draw a cat', { principal: { userId: 'ann' } });
  expect(output).toMatchObject({ status: 'success', type, metadata: { generatedImages: [image] } });
  expect(output).not.toHaveProperty('artifacts');
  expect(requests[0].body).toEqual({ model: 'painter', prompt: 'A cat', size: '512x512' });
  expect(lastText(model.requests[1])).toContain('attached');
  expect(JSON.stringify(model.requests)).not.toContain(image.data);
  expect(events.filter((event) => event.type === 'audit').map(({ payload }) => payload)).toContainEqual(
    expect.objectContaining({ access_model: 'painter', user_id: 'ann' }),
  );
});

test('a resumed run keeps its picture, and other artifacts stay what they are', async () => {
  const { config, requests } = await studio();
  const ids = { sessionId: 's', requestId: 'r' };
  const note = { name: 'note', type: 'text/plain', content: 'x' };
  const first = scriptedEngine([draw, callTo('note'), (_, { signal }) => untilAbort(signal)], config);
  await addTool(first.engine, 'note', (_, { addArtifact }) => addArtifact(note));
  void first.engine.run('Draw a cat', ids);
  await expect.poll(() => first.model.requests).toHaveLength(3);
  await first.engine.dispose();
  const { metadata, artifacts } = await scriptedEngine(['Done.'], config).engine.run('Draw a cat', ids);
  expect([metadata.generatedImages, artifacts, requests.length]).toEqual([[image], [note], 1]);
});

test('it is not offered without a model', async () => {
  const { engine, model } = scriptedEngine(['No.'], { tools });
  await engine.run('Draw a cat');
  expect(model.requests[0].tools).toEqual([]);
});
