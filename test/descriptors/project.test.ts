import { mkdirSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { resolveConfig } from '../../src/config/config.js';
import { Catalogue } from '../../src/registry/catalogue.js';
import { addTool, callTo, lastText, recordingLogger, scriptedEngine } from '../support/engine.js';
import { scratchFolder } from '../support/folders.js';

const FILES = {
  'rules/metric.md': `name: metric
description: Keeps to metric units
type: rule
scope: [execution]
tags: [units]
---
Give weights in grams.`,
  'skills/baking/SKILL.md': `name: baking
description: How this kitchen bakes bread
requires:
  - { kind: tool, name: weigh }
---
Prove the dough overnight.`,
  'tools/stock.md': `name: stock
description: Looks in the pantry
sideEffect: readonly
idempotent: true
requiresApproval: false
timeout: 5000
inputSchema:
  type: object
  properties:
    item: { type: string, description: "What to look for" }
  required: [item]
execute: lookInPantry
---
Gives the amount left.`,
  'agents/baker.md': `name: baker
description: Judges whether a loaf can be made
sideEffect: readonly
idempotent: true
requiresApproval: false
timeout: 60000
maxDepth: 1
availableTools: [stock]
---
You run the bakery.`,
};

test('a rule, a skill, a tool and an agent from files all take effect in one run', async () => {
  const dataDir = scratchFolder();
  for (const [name, text] of Object.entries(FILES)) {
    mkdirSync(dirname(join(dataDir, name)), { recursive: true });
    writeFileSync(join(dataDir, name), `<!-- ${name} -->\n---\n${text}\n`);
  }
  const { engine, model } = scriptedEngine(
    [
      callTo('baker', { task: 'Check the flour' }),
      callTo('stock', { item: 'flour' }),
      { text: 'Enough' },
      { text: 'Yes' },
    ],
    { dataDir, registry: { descriptorPaths: [dataDir] } },
  );
  await addTool(engine, 'weigh', () => '1');
  engine.registry.registerExecutor('lookInPantry', ({ item }) => `900 g of ${item}`);
  await engine.run('Can we bake bread?');

  const [parent, child, afterTool, afterAgent] = model.requests;
  expect(JSON.stringify(parent)).toContain('Give weights in grams.');
  expect(JSON.stringify(parent)).toMatch(/How this kitchen bakes bread|Prove the dough overnight/);
  expect(JSON.stringify(child)).toContain('You run the bakery.');
  expect(child.tools.map(({ name }) => name)).not.toContain('weigh');
  expect(lastText(afterTool)).toBe('900 g of flour');
  expect(lastText(afterAgent)).toContain('Enough');
});

test('a data folder that is not made yet is no cause for a warning, but any other missing folder is', async () => {
  const root = scratchFolder();
  const [dataDir, misspelt] = [join(root, '.ganglion'), join(root, 'skils')];
  const log = recordingLogger();
  await new Catalogue(
    resolveConfig({ dataDir, registry: { descriptorPaths: [dataDir, misspelt] } }, {}),
    log,
  ).load();
  expect(log.lines.map(({ meta }) => meta.path)).toEqual([misspelt]);
});
