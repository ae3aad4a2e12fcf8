/** Neurons write their own tools' descriptions and schemas, so those get only a share of a prompt. */
import type { ToolDescriptor } from '../../protocol/descriptors.js';
import type { Run } from '../run/run.js';
import { roughWindowOf } from './limits.js';

/** No text has more tokens than bytes, so this many bytes for each token of the window always leave half of it. */
const BYTES_PER_TOKEN = 0.5;

const schemaSizes = new WeakMap<object, number>();

/** The neurons' tools that do not fit. Those named in `wanted` get room first, and then the smallest. */
export function pastNeuronShare(
  run: Run,
  tools: readonly ToolDescriptor[],
  wanted: readonly string[] = [],
): Set<ToolDescriptor> {
  const sized = tools
    .filter(({ fromNeuron }) => fromNeuron)
    .map((tool) => ({ tool, bytes: bytesOf(tool), turn: wanted.includes(tool.name) ? 0 : 1 }));
  const past = new Set<ToolDescriptor>();
  if (sized.length === 0) return past;
  let room = roughWindowOf(run) * BYTES_PER_TOKEN;
  for (const { tool, bytes } of sized.sort((a, b) => a.turn - b.turn || a.bytes - b.bytes)) {
    if (bytes > room) past.add(tool);
    else room -= bytes;
  }
  return past;
}

function bytesOf({ name, description, inputSchema }: ToolDescriptor): number {
  const schema = schemaSizes.get(inputSchema) ?? Buffer.byteLength(JSON.stringify(inputSchema));
  schemaSizes.set(inputSchema, schema);
  return schema + Buffer.byteLength(JSON.stringify([name, description]));
}
