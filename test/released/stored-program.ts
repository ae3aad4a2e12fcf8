import { textOf } from '../../src/protocol/messages.js';

/** About 31 years, which is the most that a setting allows. */
const LONGEST_MS = 1e12;

export const STORED_CONFIG = {
  logLevel: 'silent',
  intent: { additionalComplexPatterns: ['^Plan'] },
  memory: { contextTokenLimit: 4_000, resultRetentionMs: LONGEST_MS },
  gateway: {
    secret: 'the secret of these samples, and of nothing else',
    taskTimeoutMs: LONGEST_MS,
    taskRetentionMs: LONGEST_MS,
  },
};

export const TOKEN_OPTIONS = { userId: 'ada', uses: ['sessions'], expiresInMs: LONGEST_MS };
export const LEDGER = Array.from({ length: 600 }, (_, line) => `Entry ${line} is in order.`).join('\n');

const SIDE_EFFECT = { sideEffect: 'irreversible', idempotent: false, requiresApproval: false };
const PAYMENT = {
  type: 'object',
  properties: { amount: { type: 'number' }, currency: { type: 'string', default: 'EUR' } },
  required: ['amount'],
};

const TOOLS = {
  ledger: { sideEffect: 'readonly', idempotent: true },
  mail: SIDE_EFFECT,
  stall: SIDE_EFFECT,
  pay: { ...SIDE_EFFECT, requiresApproval: true, inputSchema: PAYMENT },
};

/** Registers the program's tools and its agent. Gives the list of calls that ran. `stall` never ends. */
export async function registerProgram(engine) {
  const ran: [string, object][] = [];
  for (const [name, traits] of Object.entries(TOOLS)) {
    await engine.registry.register({ kind: 'tool', name, description: name, ...traits });
    engine.registry.registerExecutor(name, (input) => {
      ran.push([name, input]);
      if (name === 'stall') return new Promise(() => {});
      return name === 'ledger' ? LEDGER : `${name} is done`;
    });
  }
  await engine.registry.register({ kind: 'agent', name: 'clerk', description: 'Pays', instructions: 'Pay.' });
  return ran;
}

/** By the text of a request, the calls that the model makes for it, one in each reply. */
const LOOPS = {
  'Read the ledger.': [['ledger', {}]],
  'Mail and pay.': [
    ['mail', { to: 'approval' }],
    ['pay', { amount: 5 }],
  ],
  'Pay, or pay less.': [
    ['pay', { amount: 900 }],
    ['pay', { amount: 9 }],
  ],
  'Ask the clerk.': [['clerk', { task: 'Settle the bill.' }]],
  'Settle the bill.': [
    ['mail', { to: 'agent' }],
    ['pay', { amount: 7 }],
  ],
  'Mail and stall.': [
    ['mail', { to: 'cut-off' }],
    ['stall', {}],
  ],
};

/** By the text of a request, the steps of its plan. Each waits for the one before. */
const PLANS = {
  'Plan a mailing.': [['mail', { to: 'review' }]],
  'Plan a payment.': [
    ['mail', { to: 'plan' }],
    ['pay', { amount: 11 }],
  ],
};

/** The model. It answers from the prompt alone, so it can join a run at any point. */
export function respond({ system, messages }) {
  if (system.startsWith('You summarise')) return 'They talked about animals.';
  if (system.startsWith('You judge')) return '{"verdict":"pass"}';
  const start = messages.findLastIndex(({ role }) => role === 'user');
  const entryIn = (table, said) => Object.entries(table).find(([text]) => textOf(said).includes(text))?.[1];
  if (system.startsWith('You plan')) {
    const steps = entryIn(PLANS, messages[0]).map(([tool, input], index) => ({
      id: `s${index}`,
      kind: 'tool',
      description: `Use ${tool}`,
      tool,
      input,
      dependsOn: index > 0 ? [`s${index - 1}`] : [],
    }));
    return JSON.stringify({ steps });
  }
  const results = messages.slice(start).filter(({ role }) => role === 'tool');
  const [name, input] = entryIn(LOOPS, messages[start])?.[results.length] ?? [];
  if (name) return { toolCalls: [{ name, input }] };
  return results.length > 0 ? `Result: ${textOf(results.at(-1)).slice(0, 200)}` : 'Noted.';
}
