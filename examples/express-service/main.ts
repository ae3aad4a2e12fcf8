// An agent inside an Express service. Replies stream as lines of JSON, and a refund waits for approval.
import express from 'express';
import { defineTool, Engine } from 'ganglion';
import { z } from 'zod';

const engine = new Engine({ sessions: { strictOwners: true } });
await engine.registry.register(
  defineTool({
    name: 'refund',
    description: 'Refunds an order',
    input: z.object({ order: z.string() }),
    sideEffect: 'irreversible',
    idempotent: false,
    requiresApproval: true,
    execute: ({ order }) => `Order ${order} is refunded.`,
  }),
);

// Put your own authentication in front of these routes.
const app = express().use(express.json());

app.post('/chats/:id', async (request, response) => {
  response.type('application/x-ndjson');
  for await (const chunk of engine.runStream(request.body?.text, { sessionId: request.params.id })) {
    // Leaving the loop cancels the run.
    if (response.destroyed) break;
    response.write(`${JSON.stringify(chunk)}\n`);
  }
  response.end();
});

app.post('/approvals/:id', async (request, response) => {
  const wasWaiting = await engine.approve(request.params.id, request.body?.approved === true);
  response.sendStatus(wasWaiting ? 204 : 404);
});

const server = app.listen(Number(process.env.PORT ?? 3000), '127.0.0.1', () => {
  const address = server.address();
  if (typeof address === 'object') console.log(`http://127.0.0.1:${address?.port}`);
});

process.once('SIGTERM', async () => {
  server.close();
  await engine.drain();
  await engine.dispose();
});
