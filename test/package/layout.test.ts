import { readdirSync, readFileSync } from 'node:fs';
import { join, posix } from 'node:path';
import { expect, test } from 'vitest';
import { ROOT } from '../support/folders.js';

const BASE = [
  'protocol',
  'machines',
  'bus',
  'store',
  'durable',
  'providers',
  'auth',
  'registry',
  'context',
  'tools',
  'observe',
];
const CORE = [...BASE, 'phases', 'actors', 'neuron'];

/** The layout table of docs/architecture.md. No folder leads back to itself; the linter refuses cycles between files. */
const MAY_IMPORT = {
  protocol: [],
  machines: ['protocol'],
  bus: ['protocol'],
  store: ['protocol'],
  durable: ['protocol', 'store'],
  providers: ['protocol'],
  observe: ['protocol'],
  auth: ['protocol', 'store', 'bus'],
  registry: ['protocol', 'store'],
  context: ['protocol', 'store', 'durable', 'providers'],
  tools: ['protocol', 'registry'],
  neuron: ['protocol', 'machines', 'bus'],
  phases: BASE,
  actors: [...BASE, 'phases'],
  server: CORE,
  harness: CORE,
  engine: [...CORE, 'server'],
  testing: [...CORE, 'engine'],
  cli: [...CORE, 'server', 'harness', 'engine'],
  index: [...CORE, 'server', 'engine'],
};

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
    return to !== partOf(file) && !MAY_IMPORT[partOf(file)]?.includes(to);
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
