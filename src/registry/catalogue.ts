import type { Config } from '../protocol/config.js';
import {
  type Descriptor,
  type DescriptorInput,
  type DescriptorKind,
  type DescriptorOf,
  descriptorSchema,
} from '../protocol/descriptors.js';
import { GanglionError, messageOf } from '../protocol/errors.js';
import { validatorFor } from '../protocol/json-schema.js';
import type { Logger } from '../protocol/logger.js';
import { RESERVED_NAMES, type Tool, type ToolExecutor, type ToolSource } from '../protocol/tool.js';
import { parseOrThrow } from '../protocol/validation.js';

/** The descriptors that an engine knows, and the functions that carry its tools out. */
export class Catalogue implements ToolSource {
  readonly #descriptors = new Map<string, Descriptor>();
  readonly #executors = new Map<string, ToolExecutor>();

  constructor(
    protected readonly config: Config,
    protected readonly log: Logger,
  ) {}

  /** Called once, when the engine starts. `elsewhere` names the tools that other sources offer now. */
  async load(_elsewhere: () => Iterable<string>): Promise<void> {}

  /** Adds a descriptor, or the result of `defineTool`. @throws if it is malformed or its name is taken. */
  async register(entry: DescriptorInput | Tool): Promise<void> {
    const defined = isTool(entry) ? entry : undefined;
    const descriptor = parseOrThrow(
      descriptorSchema,
      defined?.descriptor ?? entry,
      'INVALID_DESCRIPTOR',
      'descriptor',
    );
    const { kind, name } = descriptor;
    const key = `${kind} ${name}`;
    if (RESERVED_NAMES.includes(name) || this.#descriptors.has(key)) {
      const why = this.#descriptors.has(key) ? 'registered already' : 'reserved';
      throw new GanglionError('INVALID_DESCRIPTOR', `The ${kind} name "${name}" is ${why}. Choose another.`);
    }
    this.#descriptors.set(key, descriptor);
    if (descriptor.kind !== 'tool') return;
    if (defined) this.registerExecutor(descriptor.execute ?? name, defined.execute);
    for (const field of ['inputSchema', 'outputSchema'] as const) {
      const schema = descriptor[field];
      if (!schema) continue;
      await validatorFor(schema).catch((cause: unknown) => {
        this.#descriptors.delete(key);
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

  /** The descriptors of one kind that are in force. */
  list<Kind extends DescriptorKind>(kind: Kind): DescriptorOf<Kind>[] {
    return [...this.#descriptors.values()].filter(
      (descriptor): descriptor is DescriptorOf<Kind> => descriptor.kind === kind,
    );
  }

  toolsFor(): Tool[] {
    return this.list('tool').map((descriptor) => {
      const name = descriptor.execute ?? descriptor.name;
      return { descriptor, execute: this.#executors.get(name) ?? (() => missingExecutor(name)) };
    });
  }
}

function isTool(entry: DescriptorInput | Tool): entry is Tool {
  return typeof entry?.execute === 'function' && 'descriptor' in entry;
}

function missingExecutor(name: string): never {
  throw new GanglionError(
    'TOOL_NOT_FOUND',
    `No executor is named "${name}". Add one with registry.registerExecutor().`,
  );
}
