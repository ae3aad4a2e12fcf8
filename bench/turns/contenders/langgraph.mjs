import { tool } from '@langchain/core/tools';
import { MemorySaver } from '@langchain/langgraph';
import { createReactAgent } from '@langchain/langgraph/prebuilt';
import { ChatOpenAI } from '@langchain/openai';
import { z } from 'zod';
import { ADD } from '../script.mjs';

/** It keeps its checkpoints in memory. */
export function create({ url, withTool }) {
  const add = tool(({ a, b }) => `${a + b}`, { ...ADD, schema: z.object({ a: z.number(), b: z.number() }) });
  const llm = new ChatOpenAI({
    model: 'gpt-4o',
    apiKey: 'key',
    useResponsesApi: false,
    configuration: { baseURL: url },
  });
  const agent = createReactAgent({
    llm,
    tools: withTool ? [add] : [],
    prompt: 'Help.',
    checkpointer: new MemorySaver(),
  });
  return async (prompt, sessionId) => {
    const options = { streamMode: 'messages', configurable: { thread_id: sessionId } };
    let text = '';
    for await (const [message] of await agent.stream(
      { messages: [{ role: 'user', content: prompt }] },
      options,
    )) {
      if (message.type === 'ai') text += message.content;
    }
    return text;
  };
}
