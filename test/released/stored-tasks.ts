const TYPE = 'core/x';
const FOREVER_MS = 1e12;

/** Every task of a store with its output, by shelf and in order, as plain JSON. */
export async function readTasks(tasks) {
  const shelves = { open: [], parked: [], settled: [] };
  for (const [shelf, list] of Object.entries(shelves))
    for await (const { id } of tasks.scan(shelf)) list.push(await tasks.get(id));
  return JSON.parse(JSON.stringify(shelves));
}

/** Leaves a task in each state. Its id names the state, and is also its input and the id of its lease. */
export async function fillTasks(tasks) {
  const submit = (id, more = {}) =>
    tasks.submit({ id, type: TYPE, maxAttempts: 2, timeoutMs: FOREVER_MS, ...more }, JSON.stringify(id));
  async function lease(id, more = {}) {
    await submit(id);
    await tasks.lease(TYPE, 'any', [
      { leaseId: id, neuronId: 'n "1"', ttlMs: FOREVER_MS, idempotent: true, ...more },
    ]);
  }
  async function finish(id, result, more = {}) {
    await lease(id, more);
    await tasks.finish(id, 'n "1"', result);
  }
  const failure = (kind) => ({ failure: { kind, reason: 'because, "é"', code: 'E' } });

  await lease('assigned');
  await lease('running');
  await tasks.renew('running', 'n "1"');
  await tasks.get('running', { watch: true });
  await lease('expired', { ttlMs: 1, idempotent: false });
  await finish('completed', { output: '{"done":true}' });
  await finish('failed', failure('terminal'));
  await finish('parked', failure('retryable'), { idempotent: false });
  await finish('backing-off', failure('retryable'));
  await finish('returned', { returned: { started: false } });
  await lease('cancelled-held');
  await tasks.cancel('cancelled-held');
  await submit('cancelled');
  await tasks.cancel('cancelled');
  await finish('retried', failure('terminal'));
  await tasks.retry('retried');
  await submit('overdue', { timeoutMs: 1 });
  for (const id of ['ann/1', 'ann/2']) await submit(id, { onBehalfOf: 'ann', traceparent: '00-1' });
  await submit('bob/1', { onBehalfOf: 'bob', orgId: 'acme' });
  return readTasks(tasks);
}
