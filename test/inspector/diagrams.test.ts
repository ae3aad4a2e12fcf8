import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { toDirectedGraph } from '@xstate/graph';
import { machines, toEditorJson, toMermaid } from 'ganglion/machines';
import { expect, test } from 'vitest';
import { createMachine } from 'xstate';
import { ROOT } from '../support/folders.js';
import { runHere } from '../support/in-process.js';

test('the manual shows each machine as it is', async () => {
  const path = join(ROOT, 'docs/machines.md');
  const [prose] = readFileSync(path, 'utf8').split('\n### ');
  const diagrams = Object.entries(machines).map(
    ([name, machine]) => `\n### ${name}\n\n\`\`\`mermaid\n${toMermaid(machine)}\n\`\`\`\n`,
  );
  await expect(prose + diagrams.join('')).toMatchFileSnapshot(path);
});

test.for(Object.keys(machines))('the JSON of %s builds the same chart', (name) => {
  const graphOf = (machine) => JSON.stringify(toDirectedGraph(machine));
  const copy = createMachine(JSON.parse(toEditorJson(machines[name])));
  expect(graphOf(copy)).toBe(graphOf(machines[name]));
  expect(toMermaid(copy)).toBe(toMermaid(machines[name]));
});

test('the CLI exports a machine, and names the others for a wrong one', async () => {
  const found = await runHere(['inspect', 'export', 'lease', '--format', 'mermaid']);
  const missing = await runHere(['inspect', 'export', 'leash']);
  expect(found.stdout).toContain('assigned --> expired: LOST, after ttl');
  expect(missing).toMatchObject({ code: 1, stderr: expect.stringContaining('session, pipeline') });
});
