import { addTool, scriptedEngine } from '../support/engine.js';

export const PASS = '{"verdict":"pass"}';
export const verdict = (verdict, reason, steps = []) => JSON.stringify({ verdict, reason, steps });
export const plans = (...ranked) => JSON.stringify({ plans: ranked.map((steps) => ({ steps })) });
export const step = (id, tool, more = {}) => ({ id, kind: 'tool', tool, description: `Do ${id}`, ...more });
export const promptOf = (request) => JSON.stringify(request.messages);
export const statuses = (output) => output.steps.map(({ status }) => status);

export const READS = { sideEffect: 'readonly', idempotent: true };
export const SENDS = { sideEffect: 'irreversible', idempotent: false, requiresApproval: false };

/** An engine that plans any request that starts with "plan". `look` echoes its input, and `send` is a side effect. */
export async function planningEngine(script, config = {}) {
  const rig = scriptedEngine(script, { intent: { additionalComplexPatterns: ['^plan'] }, ...config });
  const looked = await addTool(rig.engine, 'look', (input) => input, READS);
  const sent = await addTool(rig.engine, 'send', () => 'receipt-7', SENDS);
  const payloads = (type) => rig.events.filter((event) => event.type === type).map(({ payload }) => payload);
  return { ...rig, looked, sent, payloads };
}
