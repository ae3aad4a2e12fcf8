import { z } from 'zod';
import type { Builtin, BuiltinGroup } from '../host.js';
import { FileBackend } from './backend.js';
import type { FileChange } from './changes.js';
import type { Findings } from './find.js';

// The gate has checked each input against its descriptor. These give it a type.
const text = z.string();
const number = z.number().optional();
const flag = z.boolean().optional();
const edit = z.object({ oldString: text, newString: text, replaceAll: flag });
const place = z.object({ path: text.optional(), maxResults: number });
const inputs = {
  read: z.object({ path: text, offset: number, limit: number, withLineNumbers: flag }),
  write: z.object({ path: text, content: text }),
  edit: edit.extend({ path: text }).transform(({ path, ...only }) => ({ path, edits: [only] })),
  multiEdit: z.object({ path: text, edits: z.array(edit) }),
  patch: z.object({ patch: text }),
  list: place.extend({ recursive: flag }),
  glob: place.extend({ pattern: text }),
  search: place.extend({ pattern: text, fileGlob: text.optional(), caseSensitive: flag }),
};

export const builtins: BuiltinGroup = ({ config, secrets }) => {
  const files = new FileBackend({
    workspaceRoot: config.safety.workspaceRoot,
    dataDir: config.dataDir,
    persistDir: config.memory.persistDir,
    secrets,
  });
  const writing = (schema: z.ZodType<FileChange>): Builtin => ({
    precheck: async (input) => (await import('./changes.js')).precheck(files.workspace, schema.parse(input)),
    preview: (input) => files.preview(schema.parse(input)),
    async execute(input, { signal }) {
      const changed = await files.apply(schema.parse(input), { signal });
      return (
        changed.map(({ action, path }) => `${action} ${path}`).join('\n') ||
        'The file already has that content.'
      );
    },
  });
  return {
    'read-file': {
      execute(input) {
        const { path, ...options } = inputs.read.parse(input);
        return files.read(path, options);
      },
    },
    'write-file': writing(inputs.write),
    'edit-file': writing(inputs.edit),
    'multi-edit': writing(inputs.multiEdit),
    'apply-patch': writing(inputs.patch),
    'list-dir': {
      execute: async (input, { signal }) =>
        asLines(await files.list({ ...inputs.list.parse(input), signal }), 'The folder is empty.'),
    },
    glob: {
      async execute(input, { signal }) {
        const { pattern, ...options } = inputs.glob.parse(input);
        return asLines(await files.glob(pattern, { ...options, signal }), 'No files match.');
      },
    },
    'search-code': {
      async execute(input, { signal }) {
        const { pattern, ...options } = inputs.search.parse(input);
        const found = await files.search(pattern, { ...options, signal });
        const results = found.results.map(({ path, line, text }) => `${path}:${line}:${text}`);
        return asLines({ ...found, results }, 'No matches.');
      },
    },
  };
};

function asLines({ results, truncated, notes = [] }: Findings<string>, ifNone: string): string {
  const more = truncated
    ? [`Only the first ${results.length} are shown. Narrow it, or raise maxResults.`]
    : [];
  return [results.join('\n') || ifNone, ...[...notes, ...more].map((note) => `[${note}]`)].join('\n');
}
