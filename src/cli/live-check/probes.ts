import { z } from 'zod';
import type { Engine } from '../../engine.js';
import { GanglionError } from '../../protocol/errors.js';
import type { EngineOutput } from '../../protocol/output.js';
import type { ExecutionContext, InputEnvelope } from '../../protocol/request.js';
import { startOf } from '../../protocol/text.js';
import { defineTool } from '../../tools/define.js';

export const PROBES = ['text', 'tools', 'structured', 'image', 'second turn'] as const;

export type Probe = (typeof PROBES)[number];

const TOOL = 'locker-code';
const CODE = '4817';
/** A green square, 64 pixels a side. */
const GREEN =
  'iVBORw0KGgoAAAANSUhEUgAAAEAAAABACAIAAAAlC+aJAAAATElEQVR42u3PQQkAAAgAsesfxZRG8C0MVmA1/SYgICAgICAgICAgICAgICAgICAgICAgICAgICAgICAgICAgICAgICAgICAgICAgcFk2DaCX2X5IcQAAAABJRU5ErkJggg==';
const MAX_QUOTED_LENGTH = 80;

/** The one tool that a model is given. It has no effect. */
export const lockerTool = defineTool({
  name: TOOL,
  description: 'Gives the code of a locker.',
  input: z.object({ locker: z.string().optional().describe("The locker's name") }),
  execute: () => `The code is ${CODE}.`,
});

interface Question {
  input: string | InputEnvelope;
  context: ExecutionContext;
  /** What a right answer holds. */
  expected: RegExp;
}

const NO_TOOLS = { allowTools: [] };

const QUESTIONS: Record<Probe, Question> = {
  text: { input: 'Reply with the one word: ready', context: NO_TOOLS, expected: /\S/ },
  tools: {
    input: `Call the tool ${TOOL} for the locker "north", then tell me its code.`,
    context: { sessionId: 'locker' },
    expected: new RegExp(CODE),
  },
  structured: {
    input: 'Give the capital of France.',
    context: { ...NO_TOOLS, outputSchema: z.object({ capital: z.string() }) },
    expected: /paris/i,
  },
  image: {
    input: {
      content: [
        { type: 'text', text: 'What colour is this image? Answer with one English word.' },
        { type: 'image', mimeType: 'image/png', data: GREEN },
      ],
    },
    context: NO_TOOLS,
    expected: /green|lime/i,
  },
  // It follows the tool loop, so the provider is sent its own calls and reasoning again.
  'second turn': {
    input: 'Which locker did I ask about? Answer with its name.',
    context: { sessionId: 'locker' },
    expected: /north/i,
  },
};

/**
 * Puts one question to an engine that has `lockerTool`.
 * @returns a doubt, if the provider took the request and the model gave a wrong answer. @throws if it did not work.
 */
export async function runProbe(
  engine: Engine,
  probe: Probe,
  given: Pick<ExecutionContext, 'effort' | 'signal'>,
): Promise<string | undefined> {
  const { input, context, expected } = QUESTIONS[probe];
  const output = await engine.run(input, { ...context, ...given });
  const quoted = JSON.stringify(startOf(output.content, MAX_QUOTED_LENGTH));
  if (output.error) throw GanglionError.fromInfo(output.error);
  if (output.status !== 'success') {
    const reason = output.steps.find((step) => step.reason)?.reason ?? 'The answer was not accepted.';
    throw new GanglionError('VALIDATION_FAILED', `${reason} The model said ${quoted}.`);
  }
  if (probe === 'tools' && !hasCalled(output))
    throw new GanglionError('VALIDATION_FAILED', `The model did not call the tool. It said ${quoted}.`);
  return expected.test(output.content)
    ? undefined
    : `The request was taken, but the answer is wrong: ${quoted}.`;
}

function hasCalled({ metadata }: EngineOutput): boolean {
  return metadata.toolCalls.some(({ name, success }) => name === TOOL && success);
}
