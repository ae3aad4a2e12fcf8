// A node process: an engine that takes the driver's orders through its public API.
import { setTimeout as sleep } from 'node:timers/promises';
import { Engine, type EngineOutput, GanglionError } from 'ganglion';
import { note, ready, reply, setup } from './child.js';
import { LEASE_MS } from './limits.js';
import { chaosModel, IDLE, PAYMENT } from './model.js';
import { type Order, requestSchema, type Turn } from './orders.js';

const WATCH_MS = 500;
const IDLE_AT_ONCE = 50;
const freezeAt = new Set<string>();

function freezeIfAsked(requestId: string): void {
  if (!freezeAt.delete(requestId)) return;
  note('fault', setup.name, 'freeze');
  process.kill(process.pid, 'SIGSTOP');
}

const engine = new Engine({
  dataDir: setup.folder,
  logLevel: 'warn',
  bus: { url: setup.nats },
  store: { url: setup.redis },
  providers: { mock: chaosModel(freezeIfAsked) },
  sessions: { idleMs: setup.idleMs },
  // Every task is kept for the audit.
  gateway: { leaseTtlMs: LEASE_MS, maxAttempts: 100, maxSettledTasks: 10_000_000 },
});

await engine.registry.register({
  kind: 'tool',
  name: PAYMENT,
  description: 'Charges for an order',
  sideEffect: 'write',
  idempotent: false,
  inputSchema: {
    type: 'object',
    properties: {
      id: { type: 'string' },
      ...(setup.tools === 'extended' && { currency: { type: 'string', default: 'EUR' } }),
    },
  },
});
if (setup.tools === 'extended') {
  await engine.registry.register({ kind: 'tool', name: 'advise', description: 'Gives advice' });
  engine.registry.registerExecutor('advise', async () => 'Buy.');
}
engine.registry.registerExecutor(PAYMENT, async ({ id }) => {
  note('effect', String(id), 'charge');
  await sleep(50);
  return 'charged';
});
engine.useEmitter({
  emit({ type, requestId, payload }) {
    if (requestId.startsWith(IDLE)) return;
    if (type === 'run_start' && !payload.resumed) note('new', requestId);
    if (type === 'run_start') note('began', requestId, setup.tools);
    if (type === 'run_end' && !payload.suspended) note('settled', requestId, setup.name);
  },
});

/** Whether an error says only that this node cannot serve the caller now, who should then ask again. */
function passes({ code }: { code: string }): boolean {
  return code === 'ENGINE_STOPPED' || code === 'STORE_UNAVAILABLE';
}

function see({ requestId, content, error }: EngineOutput): void {
  if (error && passes(error)) throw GanglionError.fromInfo(error);
  note('seen', requestId, error ? `!${error.code}` : content);
}

async function run({ work, ...ids }: Turn): Promise<void> {
  see(await engine.run(`${work} ${ids.requestId}`, ids));
}

async function send({ work, ...ids }: Turn): Promise<void> {
  const { output } = await engine.sessions.send(`${work} ${ids.requestId}`, ids);
  if (output) see(output);
  else note('accepted', ids.requestId, work);
}

/** Only reads, so a run whose node has died must be taken up by the cluster itself. */
async function watch({ sessionId, requestId }: Turn): Promise<void> {
  for (; ; await sleep(WATCH_MS)) {
    const session = await engine.sessions.read(sessionId);
    const output = session?.turns.find((turn) => turn.requestId === requestId)?.output;
    if (output) return see(output);
  }
}

async function cancel({ sessionId, requestId }: Turn): Promise<void> {
  if (await engine.sessions.cancel(sessionId, { requestId })) note('cancelled', requestId);
}

async function leaveIdle(sessions: number): Promise<void> {
  const ids = Array.from({ length: sessions }, (_, number) => `${IDLE}-${number}`).values();
  const caller = async () => {
    for (const id of ids) {
      const { error } = await engine.run(`${IDLE} ${id}`, { sessionId: id, requestId: id });
      if (error) throw GanglionError.fromInfo(error);
    }
  };
  await Promise.all(Array.from({ length: IDLE_AT_ONCE }, caller));
}

async function collect(taskId: string): Promise<void> {
  const outcome = await engine.tasks.result(taskId).catch((error: unknown) => {
    const failure = GanglionError.from(error);
    if (passes(failure)) throw failure;
    return `!${failure.code}`;
  });
  note('seen', taskId, String(outcome));
}

async function carryOut(order: Order): Promise<unknown> {
  switch (order.do) {
    case 'token':
      return engine.issueToken({ service: true });
    case 'send':
      return send(order.turn);
    case 'run':
      return run(order.turn);
    case 'freeze':
      freezeAt.add(order.turn.requestId);
      return run(order.turn);
    case 'watch':
      return watch(order.turn);
    case 'cancel':
      return cancel(order.turn);
    case 'idle':
      return leaveIdle(order.sessions);
    case 'submit':
      return Promise.all(
        order.tasks.map(async ({ taskId, work }) => {
          await engine.tasks.submit(`core/${work}`, { id: taskId }, { taskId });
          note('accepted', taskId, work);
        }),
      );
    case 'collect':
      return Promise.all(order.tasks.map(({ taskId }) => collect(taskId)));
  }
}

process.on('message', (message) => {
  const { number, order } = requestSchema.parse(message);
  carryOut(order).then(
    (value) => reply({ number, value: typeof value === 'string' ? value : undefined }),
    (cause: unknown) => {
      const error = GanglionError.from(cause);
      reply({ number, error: { message: `${error.code}: ${error.message}`, passes: passes(error) } });
    },
  );
});

await engine.start();
ready(async () => {
  await engine.drain({ timeoutMs: 1_000 });
  await engine.dispose();
});
