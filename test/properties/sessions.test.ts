import fc from 'fast-check';
import { expect, test } from 'vitest';
import { AGENT, INPUTS, OPTIONS, SCHEMAS, TOOLS, world } from './sessions-world.js';

const SEED = Number(process.env.GANGLION_SESSION_SEED ?? 1);
const RUNS = Number(process.env.GANGLION_SESSION_RUNS ?? 5);

const ROUTES = [
  ['openai', 'gpt-6-luna'],
  ['openai', 'gpt-4.1'],
  ['anthropic', 'claude-sonnet-5-5'],
  ['anthropic', 'claude-sonnet-4-6'],
  ['gemini', 'gemini-flash-latest'],
  ['ollama', 'llama3.2'],
  ['vllm', 'mistral'],
];

/** What a client can learn only from a refusal. It must never break any other rule. */
const UNFORESEEABLE = [
  'window',
  'tools need Responses',
  'sealed reasoning',
  'signature',
  'image type',
  'text only',
];

const keyOf = (table: object) => fc.constantFrom(...Object.keys(table));
const mostly = (usual, other) =>
  fc.oneof({ arbitrary: fc.constant(usual), weight: 4 }, { arbitrary: other, weight: 1 });
const list = (item, minLength: number, maxLength: number) =>
  fc.array(item, { minLength, maxLength, size: 'max' });

const turn = fc.record({
  input: keyOf(INPUTS),
  options: fc.oneof(fc.constant('none'), keyOf(OPTIONS)),
  /** The calls of each reply before the last. */
  loop: list(list(fc.constantFrom(...Object.keys(TOOLS), AGENT.name), 1, 3), 0, 3),
  ending: mostly(
    'answered',
    fc.constantFrom('replaced in a tool', 'replaced in a call', 'cut by the limit', 'filtered'),
  ),
  /** How the first provider fails, from which reply of the turn on. */
  failure: mostly(
    undefined,
    fc.record({ at: fc.nat(2), kind: fc.constantFrom('hiccup', 'rate limit', 'outage', 'no credit') }),
  ),
  restart: mostly(false, fc.constant(true)),
  newAccount: mostly(false, fc.boolean()),
  newTool: mostly(undefined, keyOf(SCHEMAS)),
});

const sessionOn = (first: string[]) =>
  fc.record({
    routes: fc
      .constantFrom(...ROUTES.filter(([family]) => family !== first[0]))
      .map((second) => [first, second]),
    window: fc.constantFrom(64_000, 32_000, 12_000),
    knowsWindow: fc.boolean(),
    charactersPerToken: fc.constantFrom(4, 2),
    temperature: mostly(undefined, fc.constant(0.2)),
    idleTools: mostly(0, fc.constant(40)),
    turns: list(turn, 1, 14),
  });

async function holds({ turns, ...setting }) {
  const { play, servers, warnings, close } = await world(setting);
  const refusals = () => servers.flatMap((server) => server.refusals);
  try {
    // A plain turn at the end shows that the ones before left the session usable.
    const last = { input: 'short', options: 'none', loop: [['look']], ending: 'answered' };
    for (const [n, turn] of [...turns, last].entries()) {
      const { output, called, ran } = await play(turn, n);
      const story = [
        `turn ${n}`,
        output?.error?.message,
        ...refusals()
          .slice(-3)
          .map(({ message }) => message),
        ...warnings.slice(-3),
      ];
      if (isInputRefused(turn, output)) continue;
      if (turn.ending !== 'answered') {
        // A turn that hangs has no output yet. One that was cut must say so, and blame no rule.
        expect(output?.status, story.join('\n')).not.toBe('success');
        expect(output?.error?.details?.status, story.join('\n')).toBeUndefined();
        continue;
      }
      expect(output, story.join('\n')).toMatchObject({ status: 'success', content: `{"answer":${n}}` });
      expect(ran.toSorted(), story.join('\n')).toEqual(called.toSorted());
    }
    const allowed = [...UNFORESEEABLE, ...(setting.temperature ? ['sampling'] : [])];
    expect(refusals().filter(({ rule }) => !allowed.includes(rule))).toEqual([]);
  } finally {
    await close();
  }
}

/** A turn's own picture is never repaired away, so a model that cannot read it fails that turn. */
function isInputRefused({ input }, output): boolean {
  const { provider, refusal } = output?.error?.details ?? {};
  return (
    refusal === 'media' && (input === 'damaged photo' || (provider === 'vllm' && input.endsWith('photo')))
  );
}

const timeout = 60_000 * RUNS;

test.for(ROUTES)('no turn of a random session on %s %s is lost to a rule', { timeout }, async (route) => {
  // Each route gets sessions of its own.
  const seed = SEED * ROUTES.length + ROUTES.indexOf(route);
  await fc.assert(fc.asyncProperty(sessionOn(route), holds), { seed, numRuns: RUNS });
});
