import { messageOf } from '../../src/protocol/errors.js';
import { untilAborted } from '../../src/util/waiting.js';
import { type Caller, codeOf, outcomeOf, passes, SESSION } from './caller.js';

export interface Scenario {
  hasNeuron?: boolean;
  play(caller: Caller): Promise<void>;
  /** Looks again once the network is whole and all that was late has arrived. */
  audit(caller: Caller): Promise<void>;
}

/** The session must hold these requests and no other, each with the ending that was seen before. */
const holds =
  (...requestIds: string[]) =>
  async (caller: Caller) => {
    const session = await caller.ask('b', 'read', ({ sessions }) => sessions.read(SESSION));
    const found = session ? `[${session.turns.map(({ requestId }) => requestId)}]` : 'nothing';
    const wanted = requestIds.length > 0 ? `[${requestIds}]` : 'nothing';
    if (found !== wanted) caller.note('broken', 'the session', `holds ${found}, and should hold ${wanted}`);
    for (const { requestId, output } of session?.turns ?? [])
      caller.note('seen', requestId, output ? outcomeOf(output) : 'open again');
  };

/** Starts a run on `a`, and has `stop` end it between its two tools, or as soon as a party is in trouble. */
async function interrupt(caller: Caller, stop: () => Promise<unknown>): Promise<void> {
  const { paused, unpaused } = caller.world;
  await caller.send('a', 'r1', 'charge pause charge');
  caller.doing = 'the first tool of r1';
  await untilAborted(Promise.race([paused.promise, caller.troubled]), caller.signal);
  caller.note('stopping', 'r1');
  await stop();
  caller.note('stopped', 'r1');
  unpaused.resolve();
}

async function deleteMidRun(caller: Caller): Promise<void> {
  await interrupt(caller, () => caller.ask('b', 'delete', ({ sessions }) => sessions.delete(SESSION)));
  caller.note('seen', 'r1', 'deleted');
}

async function decide(caller: Caller, action: string, isApproved: boolean): Promise<void> {
  const question = await caller.watch(`the question about ${action}`, async ({ sessions }) => {
    const chunk = (await sessions.questions(SESSION))[0]?.chunk;
    return chunk?.type === 'approval-request' && chunk.request.input.action === action ? chunk : undefined;
  });
  if (isApproved) caller.note('approving', action);
  await caller.ask('b', `decide ${action}`, (engine) => engine.approve(question.request, isApproved));
}

async function seeTaskEnd(caller: Caller, id: string): Promise<void> {
  const outcome = await caller.ask('a', `the end of the ${id}`, ({ tasks }) =>
    tasks.result('task').then(String, (error: unknown) => {
      if (passes(error)) throw error;
      return `!${codeOf(error)} ${messageOf(error)}`;
    }),
  );
  caller.note('seen', id, outcome);
}

const oneTool = (tool: string): Scenario => ({
  async play(caller) {
    await caller.send('a', 'r1', tool);
    await caller.seeEnd('r1');
  },
  audit: holds('r1'),
});

/** Runs begin on `a`. Commands go to `b`, which must forward them, and which serves the neuron. */
export const SCENARIOS: Record<string, Scenario> = {
  'local-tool': oneTool('charge'),

  'neuron-tool': { ...oneTool('core/ship'), hasNeuron: true },

  approval: {
    async play(caller) {
      await caller.send('a', 'r1', 'refund refund');
      await decide(caller, 'r1.1', true);
      await decide(caller, 'r1.2', false);
      await caller.seeEnd('r1');
    },
    audit: holds('r1'),
  },

  cancel: {
    async play(caller) {
      await interrupt(caller, () => caller.ask('b', 'cancel', (engine) => engine.cancel(SESSION, 'r1')));
      await caller.seeEnd('r1');
    },
    audit: holds('r1'),
  },

  replacement: {
    async play(caller) {
      await interrupt(caller, () => caller.send('b', 'r2', 'charge'));
      await caller.seeEnd('r2');
    },
    audit: holds('r1', 'r2'),
  },

  deletion: { play: deleteMidRun, audit: holds() },

  // What arrives late from the deleted session now finds another under the same id.
  'id-reused': {
    async play(caller) {
      await deleteMidRun(caller);
      await caller.send('b', 'r2', 'charge');
      await caller.seeEnd('r2');
    },
    audit: holds('r2'),
  },

  'task-retry': {
    hasNeuron: true,
    async play(caller) {
      await caller.ask('a', 'submit', ({ tasks }) =>
        tasks.submit('core/fail', {}, { taskId: 'task', maxAttempts: 1 }).catch((error: unknown) => {
          // To submit the same id again joins the task, if there is one.
          throw codeOf(error) === 'OUTCOME_UNKNOWN' ? { code: 'STORE_UNAVAILABLE' } : error;
        }),
      );
      caller.note('accepted', 'task');
      await seeTaskEnd(caller, 'task');
      await caller.ask('a', 'retry', ({ tasks }) => {
        caller.note('retrying', 'task');
        return tasks.retry('task');
      });
      caller.note('accepted', 'retry');
      await seeTaskEnd(caller, 'retry');
    },
    audit: (caller) => seeTaskEnd(caller, 'retry'),
  },
};
