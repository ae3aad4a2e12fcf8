import { createReadStream, openSync, readdirSync, writeSync } from 'node:fs';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { z } from 'zod';

const noteSchema = z.object({
  kind: z.enum([
    /** The engine has promised to keep a run or a task. `value` is what the work is. */
    'accepted',
    /** A node has begun or resumed a run. `value` is its tool set. */
    'began',
    /** The run that a node is about to begin is not in the store. */
    'new',
    /** The node `value` has become the owner of the session `id`. */
    'claimed',
    /** A tool or handler that must not run twice has started. `value` names it. */
    'effect',
    /** A model or a handler has come up with a result. No two attempts give the same `value`. */
    'produced',
    /** A node has ended a run, or a neuron was told that its result counts. */
    'settled',
    /** A caller was given an outcome: a result, or `!` and an error code. */
    'seen',
    /** A run's model was told that the outcome of its task is unknown. */
    'doubted',
    /** A cancel has said true. */
    'cancelled',
    /** The harm `value` has been done to the process or server `id`, and has been made good. */
    'fault',
    'healed',
    /** Something went wrong that no fault excuses. */
    'trouble',
  ]),
  id: z.string(),
  value: z.string(),
  at: z.number(),
});

export type Entry = z.output<typeof noteSchema> & { by: string };
export type Note = (kind: Entry['kind'], id: string, value?: string) => void;

const SUFFIX = '.jsonl';

/** One process's own file. Each line is written before the caller goes on, so SIGKILL loses none. */
export function openLedger(folder: string, name: string): Note {
  const file = openSync(join(folder, name + SUFFIX), 'a');
  return (kind, id, value = '') => {
    writeSync(file, `${JSON.stringify({ kind, id, value, at: Date.now() })}\n`);
  };
}

/** Every process's entries, in the order of their times. */
export async function readLedger(folder: string): Promise<Entry[]> {
  const entries: Entry[] = [];
  for (const file of readdirSync(folder).filter((name) => name.endsWith(SUFFIX))) {
    const by = file.slice(0, -SUFFIX.length);
    for await (const line of createInterface(createReadStream(join(folder, file)))) {
      // SIGKILL can cut a write short, and then the process never acted on it.
      if (line.endsWith('}')) entries.push({ ...noteSchema.parse(JSON.parse(line)), by });
    }
  }
  return entries.sort((a, b) => a.at - b.at);
}
