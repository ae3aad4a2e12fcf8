import { Agent, OpenAIProvider, Runner, tool } from '@openai/agents';
import { z } from 'zod';
import { ADD } from '../script.mjs';

export function create({ url, withTool }) {
  const add = tool({
    ...ADD,
    parameters: z.object({ a: z.number(), b: z.number() }),
    execute: ({ a, b }) => `${a + b}`,
  });
  const agent = new Agent({
    name: 'assistant',
    instructions: 'Help.',
    model: 'gpt-4o',
    tools: withTool ? [add] : [],
  });
  const runner = new Runner({
    modelProvider: new OpenAIProvider({ apiKey: 'key', baseURL: url, useResponses: false }),
    tracingDisabled: true,
  });
  return async (prompt) => {
    const result = await runner.run(agent, prompt, { stream: true });
    let text = '';
    for await (const event of result) {
      if (event.type === 'raw_model_stream_event' && event.data.type === 'output_text_delta')
        text += event.data.delta;
    }
    await result.completed;
    return text;
  };
}
