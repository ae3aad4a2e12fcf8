import { defineTool } from 'ganglion';
import { describe, expect, test } from 'vitest';
import { z } from 'zod';
import { addTool, scriptedEngine } from '../support/engine.js';
import { useServers } from '../support/servers.js';
import { restorers } from './samples.js';
import { registerProgram, respond, STORED_CONFIG } from './stored-program.js';

const servers = useServers();

const payment = (amount) => ['pay', { amount, currency: 'EUR' }];
/** By session, all that is left to run once its question is approved. Whatever else it needs has run, or was denied. */
const LEFT = {
  approval: payment(5),
  denied: payment(9),
  agent: payment(7),
  plan: payment(11),
  review: ['mail', { to: 'review' }],
};
const SESSIONS = Object.keys(LEFT);
const PAYING = SESSIONS.filter((session) => session !== 'review');

const OTHER_PLAN = {
  steps: [
    { id: 's0', kind: 'tool', description: 'Pay', tool: 'pay', input: { amount: 900 } },
    { id: 's1', kind: 'tool', description: 'Mail', tool: 'mail', input: { to: 'all' }, dependsOn: ['s0'] },
  ],
};

/** Puts a tool that asks nobody in the place of `old`. */
const replace =
  (old, name, fields, traits = {}) =>
  async (engine, ran) => {
    await engine.registry.unregister('tool', old);
    const execute = (input) => ran.push([name, input]);
    const descriptor = { sideEffect: 'irreversible', idempotent: false, requiresApproval: false, ...traits };
    const input = z.looseObject(fields);
    await engine.registry.register(defineTool({ name, description: name, input, execute, ...descriptor }));
  };
const rewrite = (point) => (engine) =>
  engine.hooks.register(point, () => ({ type: 'replace', data: { plan: OTHER_PLAN } }));

/** `diverges` lists the sessions that cannot go on, and `rejected` those that ask about another plan. Every other must do just what was shown. */
const DEPLOYS = {
  'an edited prompt and a new tool': {
    config: { toolUse: { systemPromptSuffix: 'Be brief.' } },
    change: (engine) => addTool(engine, 'audit', () => 'audited'),
  },
  'approval switched off, and another default': {
    change: replace('pay', 'pay', { currency: z.string().default('USD') }),
  },
  'approval switched on for all': { config: { runtime: { toolLoop: { requireApprovalGlobal: true } } } },
  'a tool made idempotent': { change: replace('mail', 'mail', {}, { idempotent: true }) },
  'plan mode switched on': { config: { runtime: { planMode: true } } },
  'a new template': { config: { planning: { templates: [{ name: 'all', match: '.', ...OTHER_PLAN }] } } },
  'a hook after planning': { change: rewrite('afterPlanning') },
  'a hook before execution': { change: rewrite('beforeExecution'), rejected: ['review'] },
  'the waiting tool renamed': { change: replace('pay', 'wire', {}), diverges: PAYING },
  'a new field that is required': { change: replace('pay', 'pay', { iban: z.string() }), diverges: PAYING },
  'the finished tool renamed': { change: replace('mail', 'post', {}), diverges: ['review'] },
  'the agent removed': {
    change: (engine) => engine.registry.unregister('agent', 'clerk'),
    diverges: ['agent'],
  },
};

describe.each(Object.entries(restorers(servers)))(
  'runs that release 0.1.0 left in the %s store',
  (_, restore) => {
    describe.each(Object.entries(DEPLOYS))(
      'after %s',
      (_, { config, change, diverges = [], rejected = [] }) => {
        test.each([true, false])('do only what was shown, and only if approved (%s)', async (approved) => {
          const settings = {
            ...STORED_CONFIG,
            ...config,
            ...(await restore()),
            sessions: { autoResume: false },
          };
          const { engine } = scriptedEngine(Array(50).fill(respond), settings);
          const ran = await registerProgram(engine);
          await change?.(engine, ran);
          const turnOf = async (sessionId) => (await engine.sessions.read(sessionId)).turns[0];

          for (const sessionId of SESSIONS) {
            const [question] = (await turnOf(sessionId)).questions;
            const shown = question.request?.id ?? question.id;
            // A new question may be about what was shown, under a stricter rule. Anything else is refused.
            const never = new Promise(() => {});
            const isLeft = ({ tool, input }) =>
              JSON.stringify([tool, input]) === JSON.stringify(LEFT[sessionId]);
            engine.onApproval((request) =>
              request.id === shown ? never : request.tool === 'clerk' || isLeft(request),
            );
            engine.onPlanReview(({ id, plan }) => {
              if (id === shown) return never;
              return { action: JSON.stringify(plan).includes('900') ? 'reject' : 'approve' };
            });
            expect(await engine.sessions.decide(shown, { approved })).toBe(true);
            await expect
              .poll(async () => (await turnOf(sessionId)).output, { message: sessionId })
              .toBeDefined();

            const { status, error } = (await turnOf(sessionId)).output;
            const goesOn = approved && ![...diverges, ...rejected].includes(sessionId);
            expect.soft(ran.splice(0), sessionId).toEqual(goesOn ? [LEFT[sessionId]] : []);
            if (goesOn) expect.soft(status, `${sessionId}: ${error?.message}`).toBe('success');
            else if (rejected.includes(sessionId)) expect.soft(error?.code, sessionId).toBe('PLAN_REJECTED');
            else if (approved)
              expect
                .soft(error, sessionId)
                .toMatchObject({ code: 'REPLAY_DIVERGED', details: { step: expect.any(String) } });
          }
        });
      },
    );
  },
);
