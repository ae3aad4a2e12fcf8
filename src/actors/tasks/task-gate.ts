import { digestOf } from '../../durable/keys.js';
import type { ToolDescriptor } from '../../protocol/descriptors.js';
import { type ErrorInfo, errorInfo, GanglionError, messageOf } from '../../protocol/errors.js';
import type { Capability } from '../../protocol/frames.js';
import type { JsonSchema } from '../../protocol/json-schema.js';
import type { Principal } from '../../protocol/request.js';
import { INPUT_MISMATCH, principalOf, type TaskFailure, type TaskSpec } from '../../protocol/tasks.js';
import { startOf } from '../../protocol/text.js';
import type { Tool } from '../../protocol/tool.js';
import { isRecord } from '../../protocol/validation.js';
import type { Grant } from '../../store/tasks.js';
import { ToolGate } from '../../tools/gate.js';
import type { ToolPolicies } from '../../tools/policy.js';
import { problemsIn } from '../../tools/schema-checks.js';
import { ownerKeyOf } from '../../util/turns.js';
import type { Host } from '../host.js';
import { descriptorOf } from '../neurons/neuron-tools.js';
import { MAX_REASON_LENGTH } from '../neurons/results.js';
import { isWrapped, wrapperOf } from '../neurons/tool-input.js';

/** For how long the policies' consent at submission spares them the same question before the first lease. */
const CONSENT_LASTS_MS = 2_000;
const ANYTHING: JsonSchema = {};

/** A task's input as a tool's arguments, with its defaults. */
interface Arguments {
  value: Record<string, unknown>;
  /** Whether the input is under the key `input`. */
  wrapped: boolean;
}

/** Holds the tasks of confined tokens to the rules of a tool call. There is nobody to ask, so a question is a refusal. */
export class TaskGate {
  constructor(
    private readonly host: Host,
    private readonly policies: ToolPolicies,
    /** What the neurons that could get a principal's task say of it, if there are any. */
    private readonly served: (type: string, principal: Principal) => Capability | undefined,
  ) {}

  /**
   * Refuses at once what would be refused before its lease, as far as that is known. A retry has no `input` at hand.
   * @returns the spec to store. @throws `FORBIDDEN`.
   */
  async admit(spec: TaskSpec, scopes: string[], input?: string): Promise<TaskSpec> {
    const gated = { ...spec, gate: { scopes } };
    const capability = this.served(spec.type, principalOf(spec));
    if (!capability) return gated;
    throwIf(await this.#breachOfRules(capability, gated));
    if (input === undefined || this.policies.isEmpty) return gated;
    const final = await argumentsOf(capability, spec, input);
    // An input that does not fit fails its task, as it would on the neuron.
    if (Array.isArray(final)) return gated;
    throwIf(await this.#objectionOfPolicies(capability, gated, final));
    return {
      ...spec,
      gate: { scopes, allowed: { input: digestOf(final.value), at: this.host.clock.now() } },
    };
  }

  /** Judges a task by what the neuron that is to get it advertises. @returns the grant with the input that was judged. */
  async pass(capability: Capability, grant: Grant): Promise<Grant | { failure: TaskFailure }> {
    const breach = await this.#breachOfRules(capability, grant.spec);
    if (breach) return failed('terminal', breach.message, breach.code);
    if (this.policies.isEmpty) return grant;
    const final = await argumentsOf(capability, grant.spec, grant.input);
    if (Array.isArray(final)) return failed('schema-mismatch', INPUT_MISMATCH + final.join('; '));
    const objection = this.#wasJustAllowed(grant, final)
      ? undefined
      : await this.#objectionOfPolicies(capability, grant.spec, final);
    if (objection) return failed('terminal', objection.message, objection.code);
    return { ...grant, input: JSON.stringify(final.wrapped ? final.value.input : final.value) };
  }

  /** Scopes, allow-lists and approval, none of which depends on a task's input. */
  async #breachOfRules(capability: Capability, { type, gate }: TaskSpec): Promise<ErrorInfo | undefined> {
    const tool: Tool = {
      descriptor: this.#descriptorOf(capability),
      prepareInput: async (value) => ({ ok: true, value }),
      execute() {},
    };
    const rules = new ToolGate([{ toolsFor: () => [tool] }], this.host.config, {
      scopes: gate?.scopes ?? [],
    });
    const verdict = await rules.check({ type: 'tool-call', id: type, name: type, input: {} });
    if ('refusal' in verdict) return verdict.refusal;
    return verdict.needsApproval ? needsApproval(type) : undefined;
  }

  async #objectionOfPolicies(
    capability: Capability,
    spec: TaskSpec,
    { value }: Arguments,
  ): Promise<ErrorInfo | undefined> {
    const ruling = await this.policies.judge({
      tool: spec.type,
      input: value,
      principal: principalOf(spec),
      descriptor: this.#descriptorOf(capability),
      scopes: spec.gate?.scopes ?? [],
    });
    if (ruling === 'allow') return undefined;
    return ruling === 'ask' ? needsApproval(spec.type) : ruling.refusal;
  }

  #wasJustAllowed({ spec, attempt }: Grant, { value }: Arguments): boolean {
    const allowed = spec.gate?.allowed;
    if (!allowed || attempt > 1 || Math.abs(this.host.clock.now() - allowed.at) > CONSENT_LASTS_MS)
      return false;
    return allowed.input === digestOf(value);
  }

  /** A capability that is no tool and declares no side effect has only the use `tasks` to guard it. */
  #descriptorOf(capability: Capability): ToolDescriptor {
    const descriptor = descriptorOf(capability, this.host.config.runtime.defaultTaskTimeoutMs);
    return capability.description || capability.sideEffect ? descriptor : { ...descriptor, scopes: [] };
  }
}

/** @returns the problems with an input that does not fit, unless the neuron alone decides on that. */
async function argumentsOf(
  { inputSchema = ANYTHING, checksInput }: Capability,
  spec: TaskSpec,
  json: string,
): Promise<Arguments | string[]> {
  const input: unknown = JSON.parse(json);
  const object = !isWrapped(inputSchema) && isRecord(input) && !Array.isArray(input) ? input : undefined;
  const value = object ?? { input };
  const schema = object ? inputSchema : wrapperOf(inputSchema);
  const problems = await problemsIn(value, schema, ownerKeyOf(principalOf(spec))).catch((error: unknown) => [
    `the schema is broken (${messageOf(error)})`,
  ]);
  return problems.length > 0 && !checksInput ? problems : { value, wrapped: !object };
}

function needsApproval(type: string): ErrorInfo {
  return errorInfo(
    'TOOL_FORBIDDEN',
    `${type} was not run: it needs approval, which a task cannot ask for. Call it through a session.`,
  );
}

function throwIf(refusal: ErrorInfo | undefined): void {
  if (refusal) throw new GanglionError('FORBIDDEN', refusal.message, { details: { code: refusal.code } });
}

function failed(kind: TaskFailure['kind'], reason: string, code?: string): { failure: TaskFailure } {
  return { failure: { kind, reason: startOf(reason, MAX_REASON_LENGTH), code } };
}
