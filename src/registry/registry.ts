import {
  type ToolDescriptor,
  type ToolDescriptorInput,
  toolDescriptorSchema,
} from '../protocol/descriptors.js';
import { GanglionError, messageOf } from '../protocol/errors.js';
import { validatorFor } from '../protocol/json-schema.js';
import type { Tool, ToolExecutor, ToolSource } from '../protocol/tool.js';
import { parseOrThrow } from '../protocol/validation.js';

const RESERVED_NAMES = ['direct-answer', 'tool-use'];

/** The descriptors that an engine knows, and the functions that carry its tools out. */
export class Registry implements ToolSource {
  readonly #tools = new Map<string, ToolDescriptor>();
  readonly #executors = new Map<string, ToolExecutor>();

  /** Adds a descriptor, or the result of `defineTool`. @throws if it is malformed or its name is taken. */
  async register(entry: ToolDescriptorInput | Tool): Promise<void> {
    const defined = isTool(entry) ? entry : undefined;
    const descriptor = parseOrThrow(
      toolDescriptorSchema,
      defined?.descriptor ?? entry,
      'INVALID_DESCRIPTOR',
      'descriptor',
    );
    const { name } = descriptor;
    if (RESERVED_NAMES.includes(name) || this.#tools.has(name)) {
      const why = this.#tools.has(name) ? 'registered already' : 'reserved';
      throw new GanglionError('INVALID_DESCRIPTOR', `The tool name "${name}" is ${why}. Choose another.`);
    }
    this.#tools.set(name, descriptor);
    if (defined) this.registerExecutor(descriptor.execute ?? name, defined.execute);
    for (const field of ['inputSchema', 'outputSchema'] as const) {
      const schema = descriptor[field];
      if (!schema) continue;
      await validatorFor(schema).catch((cause: unknown) => {
        this.#tools.delete(name);
        throw new GanglionError(
          'INVALID_DESCRIPTOR',
          `The ${field} of "${name}" is not a valid JSON Schema: ${messageOf(cause)}`,
        );
      });
    }
  }

  /** Supplies the function that a tool descriptor's `execute` names. */
  registerExecutor(name: string, executor: ToolExecutor): void {
    this.#executors.set(name, executor);
  }

  toolsFor(): Tool[] {
    return [...this.#tools.values()].map((descriptor) => {
      const name = descriptor.execute ?? descriptor.name;
      return { descriptor, execute: this.#executors.get(name) ?? (() => missingExecutor(name)) };
    });
  }
}

function isTool(entry: ToolDescriptorInput | Tool): entry is Tool {
  return typeof entry?.execute === 'function' && 'descriptor' in entry;
}

function missingExecutor(name: string): never {
  throw new GanglionError(
    'TOOL_NOT_FOUND',
    `No executor is named "${name}". Add one with registry.registerExecutor().`,
  );
}
