import type * as FastCheck from 'fast-check';
import type { PlanStep } from '../protocol/plan.js';
import type { ScriptedReply } from '../providers/mock/adapter.js';

type Arbitrary<T> = FastCheck.Arbitrary<T>;

/** The inputs to try, by the name of their tool. */
export type ToolInputs = Record<string, Arbitrary<Record<string, unknown>>>;

export interface Arbitraries {
  /** Ids as hostile users choose them: wildcards, path separators, blanks and any Unicode. Never empty. */
  id(): Arbitrary<string>;
  /** Any JSON object, for an input that a tool or capability does not expect. */
  jsonObject(): Arbitrary<Record<string, unknown>>;
  /**
   * A script for `MockProviderAdapter`: up to `maxSteps` replies (default 4) that call tools, and then an answer.
   * Like a real model, it sometimes names a tool that does not exist, or passes the wrong arguments.
   */
  script(tools: ToolInputs, options?: { maxSteps?: number }): Arbitrary<ScriptedReply[]>;
  /** Up to `maxSteps` (default 12) tool steps that form an acyclic graph, in any order. */
  planSteps(tools: ToolInputs, options?: { maxSteps?: number }): Arbitrary<PlanStep[]>;
}

/**
 * Generators for property tests. They are built on the fast-check that you pass, so your version shrinks them.
 *
 * @example
 * import fc from 'fast-check';
 * const scripts = arbitraries(fc).script({ refund: fc.record({ orderId: fc.string() }) });
 */
export function arbitraries(fc: Omit<typeof FastCheck, 'default'>): Arbitraries {
  const jsonObject = () => fc.dictionary(fc.string(), fc.jsonValue({ maxDepth: 2 }), { maxKeys: 3 });
  const callOf = (tools: ToolInputs) =>
    fc.oneof(...Object.entries(tools).map(([name, input]) => fc.record({ name: fc.constant(name), input })));
  const words = fc.lorem({ maxCount: 5 });

  return {
    jsonObject,

    id: () =>
      fc.oneof(
        fc.string({ unit: 'grapheme', minLength: 1 }),
        fc.string({ unit: fc.constantFrom(...'aA.*>/\\ _:{}%\n'), minLength: 1 }),
        fc.constantFrom('..', '__proto__', 'constructor', 'CON'),
      ),

    script(tools, { maxSteps = 4 } = {}) {
      const mistake = fc.record({
        name: fc.constantFrom('no-such-tool', ...Object.keys(tools)),
        input: jsonObject(),
      });
      const call = fc.oneof({ weight: 4, arbitrary: callOf(tools) }, { weight: 1, arbitrary: mistake });
      const calling = fc.record(
        { text: words, toolCalls: fc.array(call, { minLength: 1, maxLength: 3 }) },
        { requiredKeys: ['toolCalls'] },
      );
      return fc
        .tuple(fc.array(calling, { maxLength: maxSteps }), words)
        .map(([replies, text]) => [...replies, { text }]);
    },

    planSteps(tools, { maxSteps = 12 } = {}) {
      const node = fc.record({ call: callOf(tools), earlier: fc.array(fc.nat(), { maxLength: 3 }) });
      return fc.array(node, { minLength: 1, maxLength: maxSteps, size: 'max' }).chain((nodes) => {
        const steps = nodes.map(
          ({ call, earlier }, index): PlanStep => ({
            id: `s${index}`,
            kind: 'tool',
            tool: call.name,
            input: call.input,
            description: `Step ${index}`,
            dependsOn: index === 0 ? [] : [...new Set(earlier.map((number) => `s${number % index}`))],
          }),
        );
        return fc.shuffledSubarray(steps, { minLength: steps.length });
      });
    },
  };
}
