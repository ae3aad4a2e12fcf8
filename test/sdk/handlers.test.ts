import { runInNewContext } from 'node:vm';
import { defineTool } from 'ganglion';
import { defineCapability, frameJsonSchemas } from 'ganglion/neuron';
import { describe, expect, test, vi } from 'vitest';
import { z as z4 } from 'zod';
import { z as z3 } from 'zod3';
import { z as z40 } from 'zod3/v4';
import { untilAbort } from '../support/engine.js';
import { runCommand } from '../support/processes.js';
import { JOB, outcome, rig } from './rig.js';

const echo = (input) => input;
const mismatch = (text) => ({ kind: 'schema-mismatch', reason: expect.stringContaining(text) });

test.each([
  ['returns', () => 3, { type: 'ack', output: 3 }],
  ['throws', () => Promise.reject(new Error('busy')), { kind: 'retryable', reason: 'busy' }],
  ['throws text', () => Promise.reject('busy'), { kind: 'retryable', reason: 'busy' }],
  ['throws nothing', () => Promise.reject(), { kind: 'retryable', reason: 'undefined' }],
  ['throws in a sandbox', () => runInNewContext('throw new Error("busy")'), { reason: 'busy' }],
  [
    'throws an error whose message is no text',
    () => Promise.reject(Object.assign(new Error(), { message: { status: 502 } })),
    { kind: 'retryable', reason: '{"status":502}' },
  ],
  ['returns nothing', () => {}, { type: 'ack', output: undefined }],
  ['aborts by itself', () => AbortSignal.abort().throwIfAborted(), { kind: 'retryable' }],
  ['fails', (_, ctx) => ctx.fail('no', { code: 'KEY' }), { kind: 'terminal', reason: 'no', code: 'KEY' }],
  ['returns a BigInt', () => 1n, { kind: 'terminal', code: 'INVALID_OUTPUT' }],
])('a handler that %s', async (_, handler, frame) => {
  expect(await outcome(JOB, handler)).toMatchObject(frame);
});

test('the context has the task, a scoped logger and progress', async () => {
  const { serve, lease, result, frames, logger } = rig();
  await serve((_, ctx) => {
    ctx.log.info({ n: 1 }, 'working');
    ctx.progress({ percent: 50, message: 'half', data: [1] });
    return [ctx.task.taskId, ctx.leaseId];
  });
  lease('a');
  expect((await result('a')).output).toEqual(['t-a', 'a']);
  expect(frames('progress')).toMatchObject([{ leaseId: 'a', percent: 50, message: 'half', data: [1] }]);
  expect(logger.lines.at(-1)).toMatchObject({ message: 'working', meta: { n: 1, leaseId: 'a' } });
});

test('a percentage that is no number is left out of its update', async () => {
  const { serve, lease, result, frames } = rig();
  await serve((_, ctx) => ctx.progress({ percent: 0 / 0, message: 'no rows' }));
  lease('a');
  await result('a');
  expect(frames('progress')).toMatchObject([{ percent: undefined, message: 'no rows' }]);
});

test('an override that is undefined keeps the default', async () => {
  const { neuron, frames } = rig();
  const defaults = { concurrency: 4, requiresApproval: true };
  const unset = { concurrency: undefined, requiresApproval: undefined };
  neuron.handle(defineCapability({ type: JOB.type, ...defaults }), unset, echo);
  await neuron.start();
  expect(frames('register')[0].capabilities).toMatchObject([defaults]);
});

test.each([
  { type: 'cancel', leaseId: 'a' },
  { type: 'capability-revoked', capabilityType: JOB.type },
])('$type aborts the handler', async (frame) => {
  const { serve, lease, result, transport } = rig();
  const handler = vi.fn((_, ctx) => untilAbort(ctx.signal));
  await serve(handler);
  lease('a');
  transport.onFrame(frame);
  expect(await result('a')).toMatchObject({ kind: 'cancelled' });
  expect(handler.mock.calls[0][1].signal.reason.name).toBe('AbortError');
});

describe.each([
  ['zod 3', z3],
  ['zod 4', z4],
])('%s', (_, z) => {
  const input = z.object({
    name: z
      .string()
      .refine((name) => name !== 'x', 'not x')
      .transform((name) => name.length),
    n: z.number().default(2),
  });
  const capability = defineCapability({ type: JOB.type, input, output: z.number() });

  test('validates with the original schema', async () => {
    expect(await outcome(capability, ({ name, n }) => name * n, { name: 'abc' })).toMatchObject({
      output: 6,
    });
    expect(await outcome(capability, () => 1, { name: 'x' })).toMatchObject(mismatch('name: not x'));
    expect(await outcome(capability, () => 'six', { name: 'abc' })).toMatchObject(mismatch('output'));
  });

  test('runs an async refinement once', async () => {
    const check = vi.fn(async () => true);
    await outcome(defineCapability({ type: JOB.type, input: z.string().refine(check) }), echo, 'a');
    expect(check).toHaveBeenCalledOnce();
  });

  test('registers its JSON Schemas, defaults and overrides', async () => {
    expect(capability).toMatchObject({ scope: 'any', concurrency: 1 });
    const { neuron, frames } = rig();
    const overrides = {
      scope: { onBehalfOf: 'u' },
      concurrency: 8,
      leaseTtlMs: 900,
      idempotent: false,
      requiresApproval: true,
    };
    neuron.handle(capability, overrides, echo);
    await neuron.start();
    expect(frames('register')[0].capabilities).toMatchObject([
      { ...overrides, inputSchema: { required: ['name'] }, outputSchema: { type: 'number' } },
    ]);
  });
});

test('handler types are inferred for both zods', { timeout: 60_000 }, async () => {
  const run = await runCommand(process.execPath, ['node_modules/typescript/bin/tsc', '-p', 'test/sdk/types']);
  expect(run).toMatchObject({ code: 0, stdout: '' });
});

test.each([
  { $schema: 'http://json-schema.org/draft-07/schema#', items: [{ type: 'number' }] },
  { $schema: 'https://json-schema.org/draft/2020-12/schema', prefixItems: [{ type: 'number' }] },
  { items: [{ type: 'number' }] },
  { prefixItems: [{ type: 'number' }] },
])('checks by the JSON Schema %j', async (schema) => {
  const handler = vi.fn(echo);
  expect(await outcome({ ...JOB, inputSchema: schema }, handler, ['a'])).toMatchObject(mismatch('input'));
  expect(handler).not.toHaveBeenCalled();
  expect(await outcome({ ...JOB, inputSchema: schema }, echo, [1, 'a'])).toMatchObject({ output: [1, 'a'] });
  expect(await outcome({ ...JOB, outputSchema: schema }, echo, ['a'])).toMatchObject(mismatch('output'));
});

test('an output is checked as the JSON that it becomes', async () => {
  const outputSchema = { properties: { at: { type: 'string' }, n: { default: 1 } } };
  const { output } = await outcome({ ...JOB, outputSchema }, () => Object.freeze({ at: new Date(0) }));
  expect(output).toEqual({ at: '1970-01-01T00:00:00.000Z', n: 1 });
});

test('a broken JSON Schema fails the task without retries', async () => {
  expect(await outcome({ ...JOB, inputSchema: { $ref: '#/nowhere' } }, echo)).toMatchObject(
    mismatch('nowhere'),
  );
});

test('every frame has a JSON Schema', () => {
  expect(Object.keys(frameJsonSchemas())).toHaveLength(11);
  expect(frameJsonSchemas().heartbeat.required).toEqual(['type', 'neuronId', 'inFlight', 'sentAt']);
});

test.each([
  ['3', z3],
  ['4.0', z40],
  ['4', z4],
])('the descriptions of a zod %s schema reach its JSON Schema', async (_, z) => {
  const input = z.object({ city: z.string().describe('Where') }).describe('A trip');
  expect(
    defineTool({ name: 'go', description: 'Goes', input, execute() {} }).descriptor.inputSchema,
  ).toMatchObject({
    description: 'A trip',
    properties: { city: { description: 'Where' } },
  });
});
