import { z } from 'zod';
import type { BuiltinGroup } from '../host.js';

const MARKS = { pending: ' ', in_progress: '>', completed: 'x', cancelled: '-' };

const todosSchema = z.array(
  z.object({ content: z.string(), status: z.enum(['pending', 'in_progress', 'completed', 'cancelled']) }),
);

function asList(todos: z.output<typeof todosSchema>): string {
  return (
    todos.map(({ content, status }) => `[${MARKS[status]}] ${content}`).join('\n') || 'The list is empty.'
  );
}

export const builtins: BuiltinGroup = ({ sessionState }) => ({
  'todo-read': {
    execute: async (_, { sessionId }) =>
      asList(todosSchema.parse(JSON.parse((await sessionState.get(sessionId, 'todos')) ?? '[]'))),
  },
  'todo-write': {
    async execute(input, { sessionId }) {
      const todos = todosSchema.parse(input.todos);
      await sessionState.set(sessionId, 'todos', JSON.stringify(todos));
      return asList(todos);
    },
  },
});
