import { expect, onTestFinished } from 'vitest';
import { testEngine } from '../support/engine.js';

export const PATIENCE = { timeout: 10_000, interval: 5 };

/** A listening engine, and a way to connect raw neurons to it. */
export async function testGateway(config = {}) {
  const engine = testEngine({ ...config, gateway: { retryDelayMs: 0, ...config.gateway } });
  const { url, close } = await engine.listen({ port: 0 });
  const open = async (identity = { service: true }, neuronId = crypto.randomUUID()) =>
    openStream(url, await engine.issueToken(identity), neuronId);
  async function join(capabilities = [{}], { identity, neuronId, ...frame } = {}) {
    const neuron = await open(identity, neuronId);
    expect(await neuron.register(capabilities, frame)).toMatchObject({ status: 200 });
    return neuron;
  }
  return { engine, url, close, open, join };
}

export async function post(url, token, type, body) {
  const response = await fetch(`${url}/neuron/${type}`, {
    method: 'POST',
    headers: { 'content-type': 'application/json', ...(token && { authorization: `Bearer ${token}` }) },
    body: typeof body === 'string' ? body : JSON.stringify(body),
  });
  const answer = await response.json();
  return { status: response.status, ...answer, ...answer.error };
}

/** A neuron written from docs/protocol.md alone, with none of the SDK. */
export async function openStream(url, token, neuronId) {
  const hangUp = new AbortController();
  onTestFinished(() => hangUp.abort());
  const response = await fetch(`${url}/neuron/events?${new URLSearchParams({ neuronId })}`, {
    headers: { authorization: `Bearer ${token}` },
    signal: hangUp.signal,
  });
  let text = '';
  const ended = (async () => {
    for await (const chunk of response.body.pipeThrough(new TextDecoderStream())) text += chunk;
  })().catch(() => {});
  const frames = (type) =>
    [...text.matchAll(/^data: (.*)\n\n/gm)]
      .map(([, json]) => JSON.parse(json))
      .filter((frame) => frame.type === type);
  const send = (type, frame, to = url) => post(to, token, type, { type, neuronId, ...frame });
  return {
    neuronId,
    token,
    response,
    ended,
    frames,
    send,
    text: () => text,
    hangUp: () => hangUp.abort(),
    register: (capabilities = [{}], frame = {}, to = url) =>
      send(
        'register',
        {
          capabilities: capabilities.map((given) => ({
            type: 'core/echo',
            scope: 'any',
            concurrency: 1,
            ...given,
          })),
          ...frame,
        },
        to,
      ),
    heartbeat: (leases = [], to = url) =>
      send('heartbeat', { inFlight: inFlight(leases), sentAt: new Date().toISOString() }, to),
    /** Waits for the frame of this type at `index`, counted from the start of the stream. */
    async frame(type, index = 0) {
      await expect.poll(() => frames(type).length, PATIENCE).toBeGreaterThan(index);
      return frames(type)[index];
    },
  };
}

export const inFlight = (leases) =>
  leases.map(({ leaseId, task }) => ({ leaseId, taskId: task.taskId, startedAt: new Date().toISOString() }));

export const statusesOf = (engine, ids) =>
  Promise.all(ids.map(async (id) => (await engine.tasks.get(id)).status));
