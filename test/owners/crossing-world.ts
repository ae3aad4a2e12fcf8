/** Several customers on one engine, and a model of who may know and change what. */
import { HttpTransport, Neuron } from 'ganglion/neuron';
import { IpcTransport } from 'ganglion/neuron/ipc';
import { NatsTransport } from 'ganglion/neuron/nats';
import { expect } from 'vitest';

const EVERY_USE = ['neuron', 'sessions', 'tasks', 'providers'];

export const HOLDERS = [
  { userId: 'ann', orgId: 'acme' },
  { userId: 'bob', orgId: 'acme' },
  { userId: 'ann', orgId: 'globex' },
  { userId: 'cy' },
  { orgId: 'acme' },
  { orgId: 'globex' },
  { orgId: 'globex', isAdmin: true },
];

/** The rule of the manual, written a second time. */
export const reaches = (holder, owner) =>
  (holder.userId === undefined || holder.userId === owner.userId) &&
  (holder.orgId === undefined || holder.orgId === owner.orgId);

export const nameOf = ({ userId = '', orgId = '', isAdmin }) =>
  `${userId}@${orgId}${isAdmin ? ' (admin)' : ''}`;

export class World {
  /** Each secret, by its text, with its owner. Messages, inputs, outputs, descriptions and neuron ids have one. */
  readonly secrets = new Map();
  /** What must be in the store: each session's owner and requests, and each task's owner. */
  readonly sessions = new Map();
  readonly tasks = new Map();
  /** Each with its holder, its id and the leases that it has been given. */
  neurons = [];
  readonly approvals = [];
  readonly crossings = [];
  readonly #tokens = new Map();
  #calls = 0;

  /** `nodes` have an `engine` and its `url`. `tally` counts what happened, across worlds. */
  constructor(
    readonly nodes,
    readonly routes,
    readonly bus,
    readonly tally,
  ) {}

  get engine() {
    return this.nodes[0].engine;
  }

  count(what) {
    this.tally.set(what, (this.tally.get(what) ?? 0) + 1);
  }

  secretOf({ userId, orgId }) {
    const text = `secret${this.secrets.size}x`;
    this.secrets.set(text, { userId, orgId });
    return text;
  }

  /** Notes each secret in `seen` that `holder` may not know. */
  show(holder, seen, where) {
    for (const [text] of (typeof seen === 'string' ? seen : JSON.stringify(seen)).matchAll(/secret\d+x/g)) {
      const owner = this.secrets.get(text);
      if (reaches(holder, owner)) this.count(`a secret seen in ${where}`);
      else this.crossings.push(`${nameOf(holder)} saw a secret of ${nameOf(owner)} in ${where}`);
    }
  }

  async tokenOf(holder) {
    const { isAdmin, ...who } = holder;
    const uses = isAdmin ? [...EVERY_USE, 'admin'] : EVERY_USE;
    const options = { ...who, uses, scopes: ['read', 'write'], desktop: who.userId !== undefined };
    if (!this.#tokens.has(holder)) this.#tokens.set(holder, await this.engine.issueToken(options));
    return this.#tokens.get(holder);
  }

  /** A holder whose token is revoked gets a new one, and its neurons' ids are anyone's. */
  async revoked(holder) {
    this.#tokens.delete(holder);
    for (const { neuron } of this.neurons.filter((each) => each.holder === holder))
      await neuron.stop({ drain: false });
    this.neurons = this.neurons.filter((each) => each.holder !== holder);
  }

  /** Calls a route as `holder`, on each node in turn. With `headOnly` it does not wait for a stream's end. */
  async call(holder, route, { id = '', query = {}, body, headOnly = false } = {}) {
    const [method, path] = route.split(' ');
    const { url } = this.nodes[this.#calls++ % this.nodes.length];
    const named = Object.entries(query).filter(([, value]) => value !== undefined);
    const response = await fetch(
      `${url}${path.replace(/\{\w+\}/, encodeURIComponent(id))}?${new URLSearchParams(named)}`,
      {
        method,
        headers: {
          authorization: `Bearer ${await this.tokenOf(holder)}`,
          ...(body && { 'content-type': 'application/json' }),
        },
        body: JSON.stringify(body),
      },
    );
    const { status } = response;
    const text = headOnly && status === 200 ? ((await response.body.cancel()) ?? '') : await response.text();
    // An error may repeat what the caller has sent.
    const sent = JSON.stringify([id, query, body]);
    this.show(
      holder,
      text.replace(/secret\d+x/g, (secret) => (status >= 400 && sent.includes(secret) ? '' : secret)),
      route,
    );
    expect(status, `${nameOf(holder)} ${route}: ${text}`).toBeLessThan(500);
    this.count(route);
    return { status, json: text.startsWith('{') ? JSON.parse(text) : undefined };
  }

  /** Calls a route about something that has `owner`, if it exists. @returns the answer, if it is the holder's to have. */
  async callAbout(owner, holder, route, options) {
    const answer = await this.call(holder, route, options);
    if (owner && reaches(holder, owner)) return answer;
    expect(answer.status, `${nameOf(holder)} ${route}`).toBe(404);
    if (owner) this.count('a refusal');
    return undefined;
  }

  /** Connects a neuron that answers each task with a secret of that task's owner. It may be refused. */
  async connect(holder, transportName, type, scope) {
    // An organisation's users are told of its neuron: its id with their tasks, and its description with their tools.
    const label = () => (holder.userId ? this.secretOf(holder) : crypto.randomUUID());
    const neuronId = label();
    const token = await this.tokenOf(holder);
    const auth = () => token;
    const { engine, url } = this.nodes[this.#calls++ % this.nodes.length];
    const transport = {
      HTTP: () => new HttpTransport({ gatewayUrl: url, neuronId, auth }),
      IPC: () => new IpcTransport({ neuronId, bridge: engine.neuronBridge({ auth }) }),
      bus: () =>
        this.bus
          ? new NatsTransport({ servers: this.bus.url, prefix: this.bus.prefix, neuronId, auth })
          : engine.neuronTransport({ auth }),
    }[transportName]();
    const neuron = new Neuron({ neuronId, transport });
    const leases = [];
    const description = `Works on ${label()}`;
    neuron.handle({ type, scope, description, concurrency: 100 }, (input, { leaseId, signal }) => {
      this.show(holder, input, `a task over ${transportName}`);
      leases.push(leaseId);
      if (input.holds) return new Promise((resolve) => signal.addEventListener('abort', resolve));
      return this.secretOf(this.secrets.get(input.secret));
    });
    await neuron.start().then(
      () => this.neurons.push({ holder, neuronId, neuron, leases }),
      () => this.count('a refused neuron'),
    );
  }

  /** The store holds what the model says, so no stranger's call has changed anything. */
  async check() {
    const { sessions, tasks } = this.engine;
    expect((await sessions.list()).filter(({ anonymous }) => !anonymous)).toHaveLength(this.sessions.size);
    for (const [id, { owner, requests }] of this.sessions) {
      const { userId, orgId, turns } = await sessions.read(id);
      expect({ userId, orgId }).toEqual({ userId: owner.userId, orgId: owner.orgId });
      expect(turns.map(({ requestId }) => requestId)).toEqual(requests);
    }
    for (const [id, { owner, mayBeCancelled }] of this.tasks) {
      const task = await tasks.get(id);
      expect([task.onBehalfOf, task.orgId]).toEqual([owner.userId, owner.orgId]);
      if (!mayBeCancelled) expect(task.status).not.toBe('cancelled');
      if (task.status === 'completed') expect(await tasks.result(id)).not.toBe('forged');
    }
    for (const holder of this.#tokens.keys())
      expect((await this.call(holder, 'GET /v1/sessions')).status).toBe(200);
    expect(this.crossings, this.crossings.join('; ')).toEqual([]);
  }

  async close() {
    await Promise.all(this.neurons.map(({ neuron }) => neuron.stop({ drain: false })));
    await Promise.all(this.nodes.map(({ engine }) => engine.dispose()));
  }
}
