import { Engine } from '../../../dist/index.js';
import { ADD } from '../script.mjs';

/** With its defaults: all nine phases, validation, the budget, and the journal in the working folder. */
export async function create({ url, withTool }) {
  const engine = new Engine({ providers: { openai: { apiKey: 'key', baseURL: url } } });
  if (withTool) {
    const inputSchema = {
      type: 'object',
      properties: { a: { type: 'number' }, b: { type: 'number' } },
      required: ['a', 'b'],
    };
    await engine.registry.register({ kind: 'tool', ...ADD, inputSchema });
    engine.registry.registerExecutor(ADD.name, ({ a, b }) => `${a + b}`);
  }
  return async (prompt, sessionId) => {
    let text = '';
    for await (const chunk of engine.runStream(prompt, { sessionId })) {
      if (chunk.type === 'delta') text += chunk.content;
      else if (chunk.type === 'error') throw new Error(chunk.error.message);
    }
    return text;
  };
}
