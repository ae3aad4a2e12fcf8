import type { Config } from '../config/config.js';
import type { ToolDescriptor } from '../protocol/descriptors.js';
import { type ErrorInfo, errorInfo, messageOf, toErrorInfo } from '../protocol/errors.js';
import { holdsRoundedInteger, UNSAFE_INTEGER } from '../protocol/exact-numbers.js';
import { matches } from '../protocol/identity.js';
import type { ToolCallPart } from '../protocol/messages.js';
import type { RunSettings } from '../protocol/request.js';
import type { Checked } from '../protocol/standard-schema.js';
import { invalidArguments, type Tool, type ToolSource } from '../protocol/tool.js';
import { nearest } from '../protocol/validation.js';
import { ownerKeyOf } from '../util/turns.js';
import type { Ruling } from './policy.js';
import { problemsIn } from './schema-checks.js';

export type Verdict =
  | { refusal: ErrorInfo }
  /** `input` is plain JSON, with the schema's defaults filled in. */
  | { tool: Tool; input: Record<string, unknown>; needsApproval: boolean };

/** Asks the host's policies about a call whose arguments are final. */
export type Judge = (tool: Tool, input: Record<string, unknown>) => Promise<Ruling>;

/** The one gate that every tool call of a run passes, wherever the tool lives. It fails closed. */
export class ToolGate {
  readonly #reserved = new Map<string, Tool>();

  /** Each of `limits` narrows it further, for an agent. */
  constructor(
    private readonly sources: readonly ToolSource[],
    private readonly config: Config,
    private readonly settings: RunSettings,
    private readonly limits: readonly { only?: string[]; never?: string[] }[] = [],
  ) {}

  /** A gate that lets nothing through but reserved tools, for a model that was offered none. */
  closed(): ToolGate {
    return new ToolGate(this.sources, this.config, this.settings, [{ only: [] }]);
  }

  /** Adds one of the engine's own tools. They reach nothing outside the run, so they need no scope or approval. */
  reserve(tool: Tool): void {
    this.#reserved.set(tool.descriptor.name, tool);
  }

  isReserved(name: string): boolean {
    return this.#reserved.has(name);
  }

  reserved(): ToolDescriptor[] {
    return inNameOrder([...this.#reserved.values()]);
  }

  /** The tools that may be called right now, reserved ones aside. */
  permitted(): ToolDescriptor[] {
    if (this.limits.some(({ only }) => only?.length === 0)) return [];
    return inNameOrder([...this.#visible().values()].filter(({ descriptor }) => !this.#forbids(descriptor)));
  }

  /** Whether {@link permitted} has anything, without the cost of sorting it. */
  permitsAny(): boolean {
    for (const { descriptor } of this.#visible().values()) if (!this.#forbids(descriptor)) return true;
    return false;
  }

  find(name: string): Tool | undefined {
    return this.#reserved.get(name) ?? this.#visible().get(name);
  }

  /** Checks existence, scopes, allow-lists, arguments and policies, in that order. */
  async check(call: ToolCallPart, judge?: Judge): Promise<Verdict> {
    const { name } = call;
    const tool = this.find(name);
    const isReserved = this.isReserved(name);
    if (!tool) return { refusal: errorInfo('TOOL_NOT_FOUND', this.#noSuchTool(name)) };
    const { descriptor } = tool;
    const forbidden = isReserved ? undefined : this.#forbids(descriptor);
    if (forbidden) return { refusal: errorInfo('TOOL_FORBIDDEN', `${name} was not run: ${forbidden}.`) };

    const { requireApprovalGlobal } = this.config.runtime.toolLoop;
    const mayAsk = !isReserved && (descriptor.requiresApproval || requireApprovalGlobal);
    try {
      const owner = ownerKeyOf(this.settings.principal);
      const checked = await inputOf(tool, call, mayAsk || judge !== undefined, owner);
      if (!checked.ok)
        return { refusal: errorInfo('TOOL_INVALID_INPUT', invalidArguments(name, checked.problems)) };
      const input = checked.value;
      const ruling = await judge?.(tool, input);
      if (typeof ruling === 'object') return ruling;
      const needsApproval =
        ruling === 'ask' || (mayAsk && (requireApprovalGlobal || !tool.isPreApproved?.(input)));
      if (needsApproval) await tool.precheck?.(input);
      return { tool, input, needsApproval };
    } catch (error) {
      return { refusal: toErrorInfo(error, 'TOOL_FAILED') };
    }
  }

  /** On a clash of names, the earlier source wins. */
  #visible(): Map<string, Tool> {
    const tools = new Map<string, Tool>();
    for (const source of this.sources) {
      for (const tool of source.toolsFor(this.settings.principal ?? {})) {
        if (!tools.has(tool.descriptor.name)) tools.set(tool.descriptor.name, tool);
      }
    }
    return tools;
  }

  #forbids(descriptor: ToolDescriptor): string | undefined {
    const { name } = descriptor;
    const missing = missingScope(scopesOf(descriptor), this.settings.scopes);
    if (missing !== undefined) return `it needs the scope "${missing}", which this request lacks`;
    const excludes = (list?: string[]) => list && !list.some((pattern) => matches(pattern, name));
    if (this.limits.some(({ never }) => never?.some((pattern) => matches(pattern, name))))
      return 'this agent may not use it';
    if (
      [this.config.tools.allow, this.settings.allowTools, ...this.limits.map(({ only }) => only)].some(
        excludes,
      )
    )
      return 'it is not on the allow-list';
    return undefined;
  }

  #noSuchTool(name: string): string {
    const hint = nearest(
      name.slice(0, 200),
      this.permitted().map((tool) => tool.name),
    );
    return `There is no tool named "${name}". ${hint ? `Did you mean "${hint}"?` : 'Answer without tools.'}`;
  }
}

/** The scopes that a call to a tool or an agent needs. */
export function scopesOf({ sideEffect, scopes }: Pick<ToolDescriptor, 'sideEffect' | 'scopes'>): string[] {
  return scopes ?? [sideEffect === 'readonly' ? 'read' : 'write'];
}

/** The first of `needed` that is not held. Without `held`, all are. */
export function missingScope(needed: string[], held: string[] | undefined): string | undefined {
  return held && needed.find((scope) => !held.includes(scope) && !held.includes('*'));
}

/** Sorted, so that a prompt's prefix stays the same from turn to turn. */
function inNameOrder(tools: Tool[]): ToolDescriptor[] {
  return tools.map(({ descriptor }) => descriptor).sort((a, b) => (a.name < b.name ? -1 : 1));
}

/** A tool has one validator: its own if it has one, and else its JSON Schema. */
async function inputOf(
  tool: Tool,
  { input: given, malformed }: ToolCallPart,
  isShown: boolean,
  owner: string,
): Promise<Checked<Record<string, unknown>>> {
  // A plan or the host's own adapter may have parsed the arguments, and rounded them unnoticed.
  const fault = malformed ?? (holdsRoundedInteger(given) ? UNSAFE_INTEGER : undefined);
  if (fault) return { ok: false, problems: [`they ${fault}`] };
  const value = structuredClone(given);
  if (tool.prepareInput) return tool.prepareInput(value, isShown);
  const problems = await problemsWith(tool.descriptor, value, owner);
  return problems.length > 0 ? { ok: false, problems } : { ok: true, value };
}

async function problemsWith(
  { inputSchema }: ToolDescriptor,
  input: unknown,
  owner: string,
): Promise<string[]> {
  try {
    return await problemsIn(input, inputSchema, owner);
  } catch (error) {
    return [`they cannot be checked, because the tool's schema is broken (${messageOf(error)})`];
  }
}
