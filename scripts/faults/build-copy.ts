import { cpSync, mkdirSync, mkdtempSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath, pathToFileURL } from 'node:url';
import type { Rig } from './world.js';

const ROOT = fileURLToPath(new URL('../..', import.meta.url));

/** For each safeguard, the built code that holds it and what takes its place. */
export const SAFEGUARDS: Record<string, [RegExp, string]> = {
  standing: [/get isHealthy\(\) \{/, '$& return true;'],
  token: [/if not owns then return REFUSED end/, ''],
  mark: [/async mark\(member, sessionId\) \{/, '$& return { async clear() {}, async handOver() {} };'],
};

/** Loads a copy of `dist/`, with one safeguard taken out if it is named. The copy goes when the process ends. */
export async function loadBuild(without?: string): Promise<Rig['product']> {
  // Inside the project, the copy finds the same packages.
  mkdirSync(join(ROOT, '.cache'), { recursive: true });
  const copy = mkdtempSync(join(ROOT, '.cache', 'faults-'));
  process.on('exit', () => rmSync(copy, { recursive: true, force: true }));
  for (const part of ['dist', 'descriptors', 'package.json'])
    cpSync(join(ROOT, part), join(copy, part), { recursive: true });
  if (without) remove(without, join(copy, 'dist', 'chunks'));
  const load = (entry: string) => import(pathToFileURL(join(copy, 'dist', entry)).href);
  const [{ Engine }, { Neuron }, { NatsTransport }] = await Promise.all([
    load('index.js'),
    load('neuron/index.js'),
    load('neuron/nats.js'),
  ]);
  return { Engine, Neuron, NatsTransport };
}

function remove(safeguard: string, folder: string): void {
  const [code, replacement = ''] = SAFEGUARDS[safeguard] ?? [];
  const files = readdirSync(folder).map((name) => join(folder, name));
  const [file, another] = files.filter((path) => code?.test(readFileSync(path, 'utf8')));
  if (!code || !file || another)
    throw new Error(`The build does not have ${code} in exactly one file. Update SAFEGUARDS.${safeguard}.`);
  writeFileSync(file, readFileSync(file, 'utf8').replace(code, replacement));
}
