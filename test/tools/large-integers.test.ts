import { expect, test } from 'vitest';
import { fillValue } from '../../src/plans/references.js';
import { parseExactly } from '../../src/protocol/exact-numbers.js';
import { toolCallOf } from '../../src/providers/tool-calls.js';
import { resultOf } from '../../src/tools/mcp/results.js';
import { post, testGateway } from '../gateway/wire.js';
import { addTool, callTo, lastText, scriptedEngine } from '../support/engine.js';

const ID = '1234567890123456789';
const callWith = (json: string) => toolCallOf({ id: '1', name: 't', json }, [], false);

test.each([
  ID,
  `-${ID}`,
  '9007199254740993',
  '1000000000000000001',
  `${ID}.0`,
  '1.234567890123456789e18',
  '9'.repeat(30),
  '1e999',
])("a model's argument %s is refused, and its rounded form is not quoted", (number) => {
  expect(callWith(`{"ids":[1,${number}]}`)).toMatchObject({
    input: {},
    malformed: expect.stringMatching(/Pass it as a string/),
  });
});

test.each([ID, '9007199254740993', '1000000000000000001', '1234567890123456789012345'])(
  '%s is refused also when an SDK has parsed it already',
  (number) => {
    expect(callWith(JSON.stringify(JSON.parse(`{"id":${number}}`))).malformed).toMatch(/rounded/);
  },
);

test.each([
  '9007199254740991',
  '-9007199254740991',
  '6.02e23',
  '1e18',
  '0.12345678901234567890',
  `"${ID}"`,
  `"a\\": ${ID}"`,
])('the argument %s passes', (value) => {
  expect(callWith(`{"v":${value}}`)).toEqual({
    type: 'tool-call',
    id: '1',
    name: 't',
    input: { v: JSON.parse(value) },
  });
});

test("the gate refuses an id that the host's own adapter has rounded", async () => {
  const { engine, model } = scriptedEngine([callTo('remove', { id: Number(ID) }), 'Done.']);
  const calls = await addTool(engine, 'remove', () => 'removed');
  await engine.run('Go');
  expect(calls).toEqual([]);
  expect(lastText(model.requests[1])).toMatch(/Invalid arguments for remove: they hold an integer beyond/);
});

test('exact parsing quotes only what would change', () => {
  const own = JSON.stringify([2 ** 62, 1e21, `x ${ID}`]);
  expect(parseExactly(own)).toEqual(JSON.parse(own));
  expect(parseExactly(`{"a":${ID},"b":[-${ID}, 1]}`)).toEqual({ a: ID, b: [`-${ID}`, 1] });
});

test("a plan hands an id from one step's result to the next with its digits", () => {
  expect(fillValue({ id: '{{find.id}}' }, {}, () => `{"id":${ID}}`)).toEqual({ id: ID });
});

test("an MCP server's structured result shows no rounded id", () => {
  expect(resultOf({ content: [], structuredContent: { id: Number(ID), mass: 5.97e24 } })).toBe(
    '{"id":"[about 1.23457e+18: too large to be read exactly]","mass":5.97e+24}',
  );
});

test("a neuron's output keeps its digits, and a task's input that would lose them is refused", async () => {
  const { engine, url, join } = await testGateway();
  const { neuronId, token, frame } = await join();
  const output = engine.tasks.run('core/echo', {});
  const { leaseId } = await frame('lease');
  await post(
    url,
    token,
    'ack',
    JSON.stringify({ type: 'ack', neuronId, leaseId, output: { id: 'ID' } }).replace('"ID"', ID),
  );
  expect(await output).toEqual({ id: ID });

  const response = await fetch(`${url}/v1/tasks`, {
    method: 'POST',
    headers: {
      'content-type': 'application/json',
      authorization: `Bearer ${await engine.issueToken({ service: true, uses: ['tasks'] })}`,
    },
    body: `{"type":"core/echo","input":{"id":${ID}}}`,
  });
  expect([response.status, await response.text()]).toEqual([
    400,
    expect.stringContaining('Put it in quotes'),
  ]);
});
