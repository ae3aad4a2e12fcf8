// The build puts each file's text in place of its read, so the package reads no file and can be bundled.
import { readFileSync } from 'node:fs';

export const JOURNAL_SCRIPT = readFileSync(new URL('./lua/journal.lua', import.meta.url), 'utf8');
export const LIVENESS_SCRIPT = readFileSync(new URL('./lua/liveness.lua', import.meta.url), 'utf8');
export const TABLE_SCRIPT = readFileSync(new URL('./lua/table.lua', import.meta.url), 'utf8');
export const TASK_SCRIPT = readFileSync(new URL('./lua/tasks.lua', import.meta.url), 'utf8');
export const VECTOR_SCRIPT = readFileSync(new URL('./lua/vectors.lua', import.meta.url), 'utf8');
