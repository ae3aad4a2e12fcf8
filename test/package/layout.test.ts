import { readdirSync, readFileSync } from 'node:fs';
import { join, posix } from 'node:path';
import { expect, test } from 'vitest';
import { ROOT } from '../support/folders.js';

/** The layout table of docs/architecture.md. A part imports only from those before it; the linter refuses cycles between files. */
const ORDER = [
  'protocol',
  'util',
  'config',
  'machines',
  'bus',
  'store',
  'neuron',
  'durable',
  'providers',
  'registry',
  'context',
  'observe',
  'auth',
  'tools',
  'agent',
  'plans',
  'phases',
  'actors',
  'server',
  'harness',
  'engine',
  'testing',
  'cli',
  'index',
];

/** These are held to less than all that comes before them. */
const ONLY = {
  machines: ['protocol'],
  bus: ['protocol', 'util', 'config'],
  store: ['protocol', 'util', 'config'],
  neuron: ['protocol', 'util', 'machines', 'bus'],
  durable: ['protocol', 'util', 'store'],
  providers: ['protocol', 'util', 'config'],
  observe: ['protocol', 'util', 'config'],
  auth: ['protocol', 'util', 'config', 'store', 'bus'],
  registry: ['protocol', 'util', 'config', 'store'],
  context: ['protocol', 'util', 'config', 'store', 'durable', 'providers'],
  tools: ['protocol', 'util', 'config', 'registry'],
};

const mayImport = (part) => ONLY[part] ?? ORDER.slice(0, Math.max(0, ORDER.indexOf(part)));

const partOf = (path) => path.split(/[/.]/)[0];

const imports = readdirSync(join(ROOT, 'src'), { recursive: true })
  .map((file) => file.replaceAll('\\', '/'))
  .filter((file) => file.endsWith('.ts'))
  .flatMap((file) =>
    [
      ...readFileSync(join(ROOT, 'src', file), 'utf8').matchAll(/(?:^import |\bfrom |\bimport\()'([^']+)'/gm),
    ].map(([, target]) => ({ file, target })),
  );

test('each folder imports only what the layout allows', () => {
  const ours = imports.filter(({ target }) => target.startsWith('.'));
  const forbidden = ours.filter(({ file, target }) => {
    const to = partOf(posix.join(posix.dirname(file), target));
    return to !== partOf(file) && !mayImport(partOf(file)).includes(to);
  });
  expect(ours.length).toBeGreaterThan(1_000);
  expect(forbidden).toEqual([]);
});

test('the statecharts import nothing that does I/O', () => {
  const packages = imports.filter(
    ({ file, target }) => partOf(file) === 'machines' && !target.startsWith('.'),
  );
  expect(packages.filter(({ target }) => !/^(xstate|@xstate\/graph)$/.test(target))).toEqual([]);
});

test('every dependency is used', () => {
  const { dependencies } = JSON.parse(readFileSync(join(ROOT, 'package.json'), 'utf8'));
  const source = [...new Set(imports.map(({ file }) => file))]
    .map((file) => readFileSync(join(ROOT, 'src', file), 'utf8'))
    .join('\n');
  const unused = Object.keys(dependencies).filter(
    (name) => !source.includes(`'${name}'`) && !source.includes(`'${name}/`),
  );
  // That one only holds Fastify to a version that runs on Node 20.
  expect(unused).toEqual(['light-my-request']);
});
