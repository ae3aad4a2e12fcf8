import type { SideEffect, ToolDescriptor } from '../../protocol/descriptors.js';
import type { Capability } from '../../protocol/frames.js';
import { audiencesOf } from '../../protocol/identity.js';
import type { Principal } from '../../protocol/request.js';
import type { Audience } from '../../protocol/tasks.js';
import type { Tool, ToolSource } from '../../protocol/tool.js';
import type { ToolHost } from '../../tools/host.js';
import { ownerKeyOf } from '../../util/turns.js';
import type { NeuronEntry } from './directory.js';
import { asToolError, isWrapped, leaveToNeuron, wrapperOf } from './tool-input.js';

const ANY_OBJECT = { type: 'object' };
const SEVERITY: SideEffect[] = ['readonly', 'write', 'irreversible'];

/** Offers each described capability of a connected neuron as a tool, to the users that it serves. */
export class NeuronTools implements ToolSource {
  #version = -1;
  #byAudience = new Map<Audience, Map<string, Capability>>();

  constructor(
    private readonly offered: { version: number; entries(): Pick<NeuronEntry, 'capabilities'>[] },
    private readonly runTask: ToolHost['neurons']['run'],
    private readonly timeoutMs: number,
  ) {}

  toolsFor(principal: Principal): Tool[] {
    if (this.#version !== this.offered.version) this.#index();
    const visible = new Map<string, Capability>();
    for (const audience of audiencesOf(principal)) {
      for (const capability of this.#byAudience.get(audience)?.values() ?? []) merge(visible, capability);
    }
    return [...visible.values()]
      .filter(({ description }) => description)
      .map((capability) => this.#toolOf(capability, principal));
  }

  /** What the neurons that serve a principal say of a type, whether or not it is a tool. */
  capabilityFor(type: string, principal: Principal): Capability | undefined {
    if (this.#version !== this.offered.version) this.#index();
    const found = new Map<string, Capability>();
    for (const audience of audiencesOf(principal)) {
      const capability = this.#byAudience.get(audience)?.get(type);
      if (capability) merge(found, capability);
    }
    return found.get(type);
  }

  #index(): void {
    this.#version = this.offered.version;
    this.#byAudience = new Map();
    for (const { capability, audience } of this.offered.entries().flatMap((entry) => entry.capabilities)) {
      const capabilities = this.#byAudience.get(audience) ?? new Map<string, Capability>();
      this.#byAudience.set(audience, capabilities);
      merge(capabilities, capability);
    }
  }

  #toolOf(capability: Capability, principal: Principal): Tool {
    const { type, inputSchema: own = ANY_OBJECT, checksInput } = capability;
    const wrapped = isWrapped(own);
    const descriptor = descriptorOf(capability, this.timeoutMs);
    const { inputSchema } = descriptor;
    return {
      rejoinable: true,
      descriptor,
      ...(checksInput && {
        prepareInput: (given, isShown) => leaveToNeuron(inputSchema, given, isShown, ownerKeyOf(principal)),
      }),
      execute: (input, context) =>
        this.runTask(type, wrapped ? input.input : input, context).catch((error: unknown) => {
          throw asToolError(type, error);
        }),
    };
  }
}

/** A capability as the gate sees it. */
export function descriptorOf(capability: Capability, timeout: number): ToolDescriptor {
  const { type, description = '', inputSchema = ANY_OBJECT } = capability;
  return {
    kind: 'tool',
    name: type,
    description,
    inputSchema: isWrapped(inputSchema) ? wrapperOf(inputSchema) : inputSchema,
    sideEffect: capability.sideEffect ?? 'write',
    idempotent: capability.idempotent ?? true,
    requiresApproval: capability.requiresApproval ?? false,
    timeout,
    fromNeuron: true,
  };
}

/** A task may go to any neuron that serves its type, so the strictest claim of any of them holds. */
function merge(into: Map<string, Capability>, next: Capability): void {
  const known = into.get(next.type);
  if (!known) return void into.set(next.type, next);
  const severityOf = ({ sideEffect = 'write' }: Capability) => SEVERITY.indexOf(sideEffect);
  into.set(next.type, {
    ...(known.description ? known : next),
    sideEffect:
      (known.sideEffect ?? next.sideEffect) && SEVERITY[Math.max(severityOf(known), severityOf(next))],
    idempotent: known.idempotent !== false && next.idempotent !== false,
    checksInput: known.checksInput && next.checksInput,
    requiresApproval: known.requiresApproval || next.requiresApproval,
  });
}
