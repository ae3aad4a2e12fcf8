// The build puts each file's text in place of its read, so the package reads no file and can be bundled.
import { readFileSync } from 'node:fs';

export const JOURNAL_SCRIPT = readFileSync(new URL('./lua/journal.lua', import.meta.url), 'utf8');
export const LIVENESS_SCRIPT = readFileSync(new URL('./lua/liveness.lua', import.meta.url), 'utf8');
export const PAGE_SCRIPT = readFileSync(new URL('./lua/page.lua', import.meta.url), 'utf8');
export const REPLICAS_SCRIPT = readFileSync(new URL('./lua/replicas.lua', import.meta.url), 'utf8');
export const SCORE_SCRIPT = readFileSync(new URL('./lua/score.lua', import.meta.url), 'utf8');
export const TABLE_SCRIPT = readFileSync(new URL('./lua/table.lua', import.meta.url), 'utf8');
export const VECTOR_SCRIPT = readFileSync(new URL('./lua/vectors.lua', import.meta.url), 'utf8');

const owners = readFileSync(new URL('./lua/task-owners.lua', import.meta.url), 'utf8');
const records = readFileSync(new URL('./lua/task-records.lua', import.meta.url), 'utf8');
const queues = readFileSync(new URL('./lua/task-queues.lua', import.meta.url), 'utf8');
const rules = readFileSync(new URL('./lua/task-rules.lua', import.meta.url), 'utf8');
const batch = readFileSync(new URL('./lua/tasks.lua', import.meta.url), 'utf8');
const migration = readFileSync(new URL('./lua/task-migration.lua', import.meta.url), 'utf8');

export const TASK_SCRIPT = withModules({ owners, records, queues, rules }, batch);
export const TASK_MIGRATION_SCRIPT = withModules({ owners, records }, migration);

/** Redis has no `require`, so what each module returns is given its name ahead of the code that uses it. */
function withModules(modules: Record<string, string>, main: string): string {
  const definitions = Object.entries(modules).map(
    ([name, lua]) => `local ${name} = (function()\n${lua}end)()\n`,
  );
  return definitions.join('') + main;
}
