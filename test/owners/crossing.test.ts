import fc from 'fast-check';
import { expect, test } from 'vitest';
import { addTool, callTo, lastText, scriptedEngine } from '../support/engine.js';
import { modelServer } from '../support/model-server.js';
import { useDeployments } from '../support/servers.js';
import { HOLDERS, nameOf, reaches, World } from './crossing-world.js';

const SEED = Number(process.env.SEED ?? 1);
const WORLDS = Number(process.env.WORLDS ?? 3);
const STEPS = 250;
const TYPES = [
  'user/ann/work',
  'user/bob/work',
  'user/cy/work',
  'org/acme/work',
  'org/globex/work',
  'desktop/work',
  'core/work',
];
const OPEN_ROUTES = ['GET /healthz', 'GET /readyz', 'GET /openapi.json'];

/** Who acts, and the few ids and names among which it picks, so that it often picks another's. */
const picks = fc.record({
  holder: fc.constantFrom(...HOLDERS),
  other: fc.constantFrom(...HOLDERS),
  id: fc.constantFrom('a', 'b', 'c', 'd'),
  type: fc.constantFrom(...TYPES),
  transport: fc.constantFrom('HTTP', 'IPC', 'bus'),
  flag: fc.boolean(),
  number: fc.nat(),
});

const pick = (items, number) => items[number % items.length];
const aboutSession =
  (route, options = {}) =>
  (world, { holder, id }) =>
    world.callAbout(world.sessions.get(id)?.owner, holder, route, { id, ...options });

async function send(world, { holder, id, flag }) {
  const session = world.sessions.get(id) ?? { owner: holder, requests: [] };
  const requestId = crypto.randomUUID();
  const input = `${flag ? 'Pay' : 'Say'} ${world.secretOf(reaches(holder, session.owner) ? session.owner : holder)}`;
  const answer = await world.callAbout(session.owner, holder, 'POST /v1/sessions/{id}/messages', {
    id,
    body: { input, requestId },
  });
  if (!answer) return;
  session.requests.push(requestId);
  world.sessions.set(id, session);
  world.approvals.push(...(answer.json.approvals ?? []).map((approval) => ({ ...approval, session })));
}

async function submit(world, { holder, other, type, flag, number }) {
  const owner = number % 4 === 0 ? other : holder;
  const taskId = number % 5 === 0 ? (pick([...world.tasks.keys()], number) ?? 'first') : crypto.randomUUID();
  const input = { secret: world.secretOf(reaches(holder, owner) ? owner : holder), holds: flag };
  const body = { type, input, taskId, onBehalfOf: owner.userId, orgId: owner.orgId };
  const { status } = await world.call(holder, 'POST /v1/tasks', { body });
  if (status !== 202) return;
  // An id that another owner has taken is stored under a name of the caller's own.
  const isOwn = (task) =>
    task.chosenId === taskId && task.onBehalfOf === holder.userId && task.orgId === holder.orgId;
  const own = !holder.isAdmin && (await world.engine.tasks.list({ limit: 1_000 })).find(isOwn);
  const { id, onBehalfOf: userId, orgId } = own || (await world.engine.tasks.get(taskId));
  expect(reaches(holder, { userId, orgId })).toBe(true);
  if (world.tasks.has(id)) return;
  world.secrets.set(input.secret, { userId, orgId });
  world.tasks.set(id, { owner: { userId, orgId }, chosenId: taskId });
}

/** The routes that wait for a task's end are called by its owner only once it has ended. */
const aboutTask =
  (route) =>
  async (world, { holder, number }) => {
    const [asked] = pick([...world.tasks], number) ?? ['none'];
    const isChosen = ([, { owner, chosenId }]) => chosenId === asked && nameOf(owner) === nameOf(holder);
    const [id, task] = [...world.tasks].findLast(isChosen) ?? [asked, world.tasks.get(asked)];
    const isOwn = task && reaches(holder, task.owner);
    if (isOwn && /result|events/.test(route) && (await world.engine.tasks.get(id)).status !== 'completed')
      return;
    if (isOwn && route.endsWith('cancel')) task.mayBeCancelled = true;
    await world.callAbout(task?.owner, holder, route, {
      id: asked,
      body: route.startsWith('POST') ? {} : undefined,
    });
  };

const listing =
  (route, userKey = 'userId') =>
  async (world, { holder, other, flag }) => {
    const query = flag ? { [userKey]: other.userId, orgId: other.orgId } : {};
    const { json } = await world.call(holder, route, { query });
    for (const { userId, onBehalfOf = userId, orgId } of json.sessions ?? json.tasks ?? [])
      expect(reaches(holder, { userId: onBehalfOf, orgId })).toBe(true);
  };

/** Sends a frame in the name of another holder's neuron, about a lease that it has. */
const impersonate =
  (type, more) =>
  async (world, { holder, number }) => {
    const victim = pick(
      world.neurons.filter(
        (each) => each.holder.userId !== holder.userId || each.holder.orgId !== holder.orgId,
      ),
      number,
    );
    if (!victim) return;
    const { neuronId, leases } = victim;
    const { status } = await (type === 'events'
      ? world.call(holder, 'GET /neuron/events', { query: { neuronId }, headOnly: true })
      : world.call(holder, `POST /neuron/${type}`, {
          body: { type, neuronId, leaseId: leases.at(-1) ?? 'none', ...more?.(holder) },
        }));
    expect(status, `${nameOf(holder)} sent ${type} as ${nameOf(victim.holder)}`).toBeGreaterThanOrEqual(400);
  };

const ownCapability = ({ userId, orgId }) =>
  userId
    ? { type: `user/${userId}/work`, scope: { onBehalfOf: userId } }
    : { type: `org/${orgId}/work`, scope: 'any' };

/** Half of the admin's actions are tried by the one admin, since anyone else's end at the token. */
const asAdmin = (act) => (world, given) =>
  act(world, { ...given, holder: given.flag ? HOLDERS.at(-1) : given.holder });

const changeCapability = (route) =>
  asAdmin(async (world, { holder, type }) => {
    const { status } = await world.call(holder, route, { body: { type } });
    expect(status).toBe(holder.isAdmin && type.startsWith(`org/${holder.orgId}/`) ? 200 : 403);
    if (status === 200) await world.engine.restoreCapability(type);
  });

const ACTIONS = [
  ...Array(5).fill(send),
  ...Array(6).fill(submit),
  ...Array(2).fill((world, { holder, type, transport }) =>
    world.connect(
      holder,
      transport,
      type,
      /^(org|core)/.test(type) ? 'any' : { onBehalfOf: holder.userId ?? 'ann' },
    ),
  ),
  (world, { holder, transport }) => world.connect(holder, transport, ...Object.values(ownCapability(holder))),
  async (world, { holder }) => {
    const { json } = await world.call(holder, 'POST /v1/sessions', {
      body: { input: `Say ${world.secretOf(holder)}` },
    });
    world.sessions.set(json.sessionId, { owner: holder, requests: [json.requestId] });
  },
  aboutSession('GET /v1/sessions/{id}'),
  aboutSession('GET /v1/sessions/{id}/events', { headOnly: true }),
  aboutSession('GET /v1/sessions/{id}/approvals'),
  aboutSession('POST /v1/sessions/{id}/cancel', { body: {} }),
  async (world, given) => {
    if (await aboutSession('DELETE /v1/sessions/{id}')(world, given)) world.sessions.delete(given.id);
  },
  async (world, given) => {
    const { json } = (await aboutSession('POST /v1/sessions/{id}/fork', { body: {} })(world, given)) ?? {};
    if (!json) return;
    const { turns } = await world.engine.sessions.read(json.sessionId);
    world.sessions.set(json.sessionId, {
      ...world.sessions.get(given.id),
      requests: turns.map(({ requestId }) => requestId),
    });
  },
  async (world, { holder, number }) => {
    const { id, sessionId } = pick(world.approvals, number) ?? {};
    if (id)
      await world.callAbout(world.sessions.get(sessionId)?.owner, holder, 'POST /v1/approvals/{id}', {
        id,
        body: { action: 'approve' },
      });
  },
  // The host's own code acts for a user, in a session whose id someone else may have taken.
  async (world, { holder: { isAdmin, ...principal }, id }) => {
    const session = world.sessions.get(id) ?? { owner: principal, requests: [] };
    const output = await world.engine.run(`Say ${world.secretOf(principal)}`, { sessionId: id, principal });
    world.show(principal, output, 'engine.run');
    if (output.error) return;
    session.requests.push(output.requestId);
    world.sessions.set(id, session);
  },
  listing('GET /v1/sessions'),
  listing('GET /v1/approvals'),
  listing('GET /v1/tasks', 'onBehalfOf'),
  async (world, { holder, other }) => {
    const { status } = await world.call(holder, 'GET /v1/usage', {
      query: { userId: other.userId, orgId: other.orgId },
    });
    const meant = { userId: other.userId ?? holder.userId, orgId: other.orgId ?? holder.orgId };
    expect(status).toBe(reaches(holder, meant) ? 200 : 403);
  },
  ...['GET /v1/tasks/{id}', 'GET /v1/tasks/{id}/result', 'GET /v1/tasks/{id}/events'].map(aboutTask),
  ...['POST /v1/tasks/{id}/cancel', 'POST /v1/tasks/{id}/retry'].map(aboutTask),
  impersonate('events'),
  impersonate('register', (holder) => ({ capabilities: [{ ...ownCapability(holder), concurrency: 1 }] })),
  impersonate('update-capability', () => ({ capability: { type: TYPES[0], concurrency: 0 } })),
  impersonate('heartbeat', () => ({ inFlight: [], sentAt: '', state: 'closed' })),
  impersonate('ack', () => ({ output: 'forged' })),
  impersonate('nack', () => ({ kind: 'terminal' })),
  impersonate('progress', () => ({ message: 'forged' })),
  (world, { holder }) =>
    world.call(holder, 'POST /v1/chat/completions', {
      body: { model: 'ganglion', messages: [{ role: 'user', content: `Say ${world.secretOf(holder)}` }] },
    }),
  // Two holders use every relayed route at once.
  (world, { holder, other }) =>
    Promise.all(
      world.routes
        .filter(({ tags }) => tags.includes('providers'))
        .flatMap(({ route }) =>
          [holder, other].map((who) => {
            const body = {
              model: 'm',
              stream: false,
              messages: [{ role: 'user', content: world.secretOf(who) }],
            };
            return world.call(who, route, { id: 'm', body: route.startsWith('POST') ? body : undefined });
          }),
        ),
    ),
  asAdmin((world, { holder }) => world.call(holder, 'GET /v1/neurons')),
  asAdmin(async (world, { holder }) => expect((await world.call(holder, 'GET /metrics')).status).toBe(403)),
  changeCapability('POST /v1/capabilities/revoke'),
  changeCapability('POST /v1/capabilities/restore'),
  asAdmin(async (world, { holder, other }) => {
    const { status } = await world.call(holder, 'POST /v1/tokens/revoke', {
      body: { token: await world.tokenOf(other) },
    });
    expect(status).toBe(holder.isAdmin && holder.orgId === other.orgId ? 200 : 403);
    if (status === 200) await world.revoked(other);
  }),
  asAdmin(async (world, { holder, other: { userId = 'ann', orgId } }) => {
    const { status } = await world.call(holder, 'POST /v1/users/forget', { body: { userId, orgId } });
    expect(status).toBe(holder.isAdmin && (orgId ?? holder.orgId) === holder.orgId ? 200 : 403);
    if (status !== 200) return;
    const isGone = (owner) => owner.userId === userId && owner.orgId === holder.orgId;
    for (const things of [world.sessions, world.tasks])
      for (const [id, { owner }] of things) if (isGone(owner)) things.delete(id);
    for (const each of HOLDERS.filter(isGone)) await world.revoked(each);
  }),
];

function echo(body, response) {
  const reply = JSON.stringify({ echo: body, candidates: [{ finishReason: 'STOP' }] });
  if (response.req.url.includes('stream')) return [JSON.parse(reply)];
  return void response.writeHead(200, { 'content-type': 'application/json' }).end(reply);
}

async function startWorld(settings, tally) {
  // The model says all that it was told and offered, so whatever reaches a prompt reaches a reader.
  const respond = (request) => {
    const told = JSON.stringify([request.messages, request.tools]).match(/secret\d+x/g) ?? [];
    const said = request.messages.at(-1).content.at(-1).text ?? lastText(request);
    return said.startsWith('Pay') ? callTo('pay', { to: said }) : `I know ${[...new Set(told)].join(' ')}`;
  };
  const upstream = await modelServer(Array(10 * STEPS).fill(echo));
  const relayed = { apiKey: 'key', baseURL: upstream.url };
  const nodes = [];
  for (let n = 0; n < (settings.bus ? 2 : 1); n++) {
    const { engine } = scriptedEngine(Array(4 * STEPS).fill(respond), {
      ...settings,
      sessions: { strictOwners: true },
      providers: { openai: relayed, anthropic: relayed, gemini: relayed, ollama: relayed },
      models: { capabilityMapping: { 'high-reasoning': { provider: 'mock', model: 'mock' } } },
    });
    engine.useEmbedder({ id: 'same', embed: async (texts) => texts.map(() => [1, 0]) });
    await addTool(engine, 'pay', () => 'Paid', { requiresApproval: true });
    nodes.push({ engine, url: (await engine.listen({ port: 0 })).url });
  }
  const { paths } = await (await fetch(`${nodes[0].url}/openapi.json`)).json();
  const routes = Object.entries(paths).flatMap(([path, methods]) =>
    Object.entries(methods).map(([method, { tags }]) => ({ route: `${method.toUpperCase()} ${path}`, tags })),
  );
  return new World(nodes, routes, settings.bus, tally);
}

test.each(useDeployments())(
  "$name: no customer learns or changes what is another's",
  { timeout: 60_000 * WORLDS },
  async ({ settings }) => {
    const tally = new Map();
    const step = fc.tuple(fc.constantFrom(...ACTIONS), picks);
    let routes;
    for (let number = 0; number < WORLDS; number++) {
      const world = await startWorld(settings(), tally);
      for (const [act, given] of fc.sample(fc.noBias(step), { seed: SEED * 1_000 + number, numRuns: STEPS }))
        await act(world, given);
      await world.check();
      routes = world.routes.map(({ route }) => route);
      await world.close();
    }
    const expected = [
      ...routes.filter((route) => !OPEN_ROUTES.includes(route)),
      ...['HTTP', 'IPC', 'bus'].map((transport) => `a secret seen in a task over ${transport}`),
      'a secret seen in POST /v1/messages',
      'a refusal',
      'a refused neuron',
    ];
    const missed = expected.filter((what) => !tally.has(what));
    expect(missed, missed.join()).toEqual([]);
  },
);
