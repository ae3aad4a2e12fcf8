import { machines, toEditorJson, toMermaid } from '../machines/index.js';
import { GanglionError } from '../protocol/errors.js';

/** `ganglion inspect export`: prints one statechart. */
export function exportMachine(name: string, { format }: { format: 'json' | 'mermaid' }): void {
  const machine = Object.hasOwn(machines, name) ? machines[name] : undefined;
  if (!machine)
    throw new GanglionError(
      'NOT_FOUND',
      `There is no machine "${name}". Choose from ${Object.keys(machines).join(', ')}.`,
    );
  console.log(format === 'json' ? toEditorJson(machine) : toMermaid(machine));
}
