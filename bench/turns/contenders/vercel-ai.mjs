import { createOpenAI } from '@ai-sdk/openai';
import { stepCountIs, streamText, tool } from 'ai';
import { z } from 'zod';
import { ADD } from '../script.mjs';

export function create({ url, withTool }) {
  const model = createOpenAI({ apiKey: 'key', baseURL: url }).chat('gpt-4o');
  const add = tool({
    description: ADD.description,
    inputSchema: z.object({ a: z.number(), b: z.number() }),
    execute: ({ a, b }) => `${a + b}`,
  });
  const settings = { model, system: 'Help.', ...(withTool && { tools: { add }, stopWhen: stepCountIs(10) }) };
  return async (prompt) => {
    let text = '';
    for await (const delta of streamText({ ...settings, prompt }).textStream) text += delta;
    return text;
  };
}
