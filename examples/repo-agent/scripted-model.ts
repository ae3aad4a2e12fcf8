import { MockProviderAdapter } from 'ganglion/testing';
import { z } from 'zod';

const filesSchema = z.array(z.object({ name: z.string(), lines: z.number() })).min(1);

/** Stands in for a model when there is no key. Its answer is built from what the tool returned. */
export function scriptedModel(): MockProviderAdapter {
  return new MockProviderAdapter([
    { toolCalls: [{ name: 'core/repo.files', input: { folder: 'machines' } }] },
    ({ messages }) => {
      const [result] = messages.at(-1)?.content ?? [];
      const files = filesSchema.parse(JSON.parse(result?.type === 'text' ? result.text : 'null'));
      const total = files.reduce((sum, file) => sum + file.lines, 0);
      const longest = files.reduce((a, b) => (b.lines > a.lines ? b : a));
      return (
        `src/machines has ${files.length} files and ${total} lines: ${files.map((file) => file.name).join(', ')}. ` +
        `The longest is ${longest.name}, with ${longest.lines} lines.`
      );
    },
  ]);
}
