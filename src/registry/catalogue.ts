import { resolve } from 'node:path';
import type { Config } from '../config/config.js';
import {
  type Descriptor,
  type DescriptorInput,
  type DescriptorKind,
  type DescriptorOf,
  type DescriptorProblem,
  descriptorSchema,
} from '../protocol/descriptors.js';
import { GanglionError } from '../protocol/errors.js';
import type { Logger } from '../protocol/logger.js';
import { RESERVED_NAMES, type Tool, type ToolExecutor, type ToolSource } from '../protocol/tool.js';
import { parseOrThrow } from '../protocol/validation.js';
import { packagePath } from '../util/own-package.js';
import { ActiveDescriptors } from './active-descriptors.js';
import {
  checkSchemas,
  type Entry,
  hasVersion,
  invalid,
  keyOf,
  latestOf,
  newestFirst,
  parseVersion,
  versionOf,
  warningsAbout,
} from './entry.js';

/** What came of the descriptor files. */
export interface DescriptorReport {
  descriptors: { kind: DescriptorKind; name: string; path: string }[];
  problems: DescriptorProblem[];
}

/** The descriptors that an engine knows, and the functions that carry its tools out. */
export class Catalogue implements ToolSource {
  /** Each name's versions, newest first. */
  readonly #versions = new Map<string, Entry[]>();
  readonly #executors = new Map<string, ToolExecutor>();
  readonly #tools = new WeakMap<Descriptor[], Tool[]>();
  readonly #active: ActiveDescriptors;
  #problems: DescriptorProblem[] = [];
  #loading?: Promise<void>;

  constructor(
    protected readonly config: Config,
    protected readonly log: Logger,
  ) {
    this.#active = new ActiveDescriptors(
      () => [...this.#versions.values()].flatMap((entries) => latestOf(entries) ?? []),
      log,
    );
  }

  /**
   * Reads `registry.descriptorPaths`, once; the engine does so when it starts. A bad file is logged and left out.
   * `elsewhere` names the tools that other sources offer now, which count towards `requires`.
   * So do those that `mount` registers, once the files are in.
   */
  async load(elsewhere?: () => Iterable<string>, mount?: () => Promise<void>): Promise<void> {
    if (elsewhere) this.#active.elsewhere = elsewhere;
    this.#loading ??= this.#loadFiles();
    await this.#loading;
    await mount?.();
    this.#active.current();
  }

  /** Adds a descriptor, or the result of `defineTool`. @throws if it is malformed, or its name and version are taken. */
  async register(entry: DescriptorInput | Tool): Promise<void> {
    const [fields, code] = isTool(entry) ? [entry.descriptor, entry] : [entry];
    const descriptor = await this.#add(fields, { code });
    const omitsIdempotent = code?.omitsIdempotent || fields.idempotent === undefined;
    for (const { message } of warningsAbout(descriptor, omitsIdempotent)) this.log.warn({}, message);
  }

  /** Adds a built-in tool from its descriptor file, with its code. @returns what is wrong with the file. */
  async registerFile(path: string, code: Omit<Tool, 'descriptor'>): Promise<DescriptorProblem[]> {
    const { loadFiles } = await import('./files/load.js');
    return loadFiles([path], this.config.dataDir, (fields) => this.#add(fields, { code }, true));
  }

  /** Removes one version, or all. @returns whether there was any. @throws if the name is reserved. */
  async unregister(kind: DescriptorKind, name: string, version?: string): Promise<boolean> {
    refuseReserved(kind, name);
    return this.#remove(
      keyOf({ kind, name }),
      (entry) => version === undefined || hasVersion(entry, version),
    );
  }

  /** Supplies the function that a tool descriptor's `execute` names. */
  registerExecutor(name: string, executor: ToolExecutor): void {
    this.#executors.set(name, executor);
  }

  /** That exact version, or by default the latest. It finds a disabled descriptor too. */
  get<Kind extends DescriptorKind>(
    kind: Kind,
    name: string,
    version?: string,
  ): DescriptorOf<Kind> | undefined {
    const entries = this.#versions.get(keyOf({ kind, name })) ?? [];
    const found =
      version === undefined ? latestOf(entries) : entries.find((entry) => hasVersion(entry, version));
    return found && isKind(found.descriptor, kind) ? found.descriptor : undefined;
  }

  /** The newest stable version, or the newest prerelease if none is stable. */
  getLatest<Kind extends DescriptorKind>(kind: Kind, name: string): DescriptorOf<Kind> | undefined {
    return this.get(kind, name);
  }

  /** Newest first. A descriptor that states no version counts as `0.0.0`. */
  listVersions(kind: DescriptorKind, name: string): string[] {
    return this.#versions.get(keyOf({ kind, name }))?.map(versionOf) ?? [];
  }

  /**
   * The descriptors of one kind that are in force: each name's latest version, unless it is disabled.
   * With `tags`, those that have all of them. Without, the same array until its contents change, so do not alter it.
   */
  list<Kind extends DescriptorKind>(
    kind: Kind,
    { tags }: { tags?: readonly string[] } = {},
  ): DescriptorOf<Kind>[] {
    const all: DescriptorOf<Kind>[] = this.#active.current().lists[kind];
    return tags?.length
      ? all.filter((found: Descriptor) => tags.every((tag) => found.tags?.includes(tag)))
      : all;
  }

  toolsFor(): Tool[] {
    const { lists, entries } = this.#active.current();
    const tools =
      this.#tools.get(lists.tool) ??
      entries.flatMap(({ descriptor, code }) =>
        descriptor.kind === 'tool'
          ? { execute: this.#executor(descriptor.execute ?? descriptor.name), ...code, descriptor }
          : [],
      );
    this.#tools.set(lists.tool, tools);
    return tools;
  }

  /** The files that loaded and the problems found, as `ganglion check` prints them. */
  report(): DescriptorReport {
    const descriptors = [...this.#versions.values()]
      .flat()
      .flatMap(({ descriptor: { kind, name }, origin }) => (origin ? { kind, name, path: origin.path } : []));
    const disabled = [...this.#active.current().disabled].flatMap(
      ([{ origin }, message]): DescriptorProblem[] =>
        origin ? [{ path: origin.path, line: origin.lineOf('requires'), level: 'warning', message }] : [],
    );
    return { descriptors, problems: [...structuredClone(this.#problems), ...disabled] };
  }

  async #loadFiles(): Promise<void> {
    const { descriptorPaths, commonRules } = this.config.registry;
    if (descriptorPaths.length + commonRules.length === 0) return;
    const { loadFiles } = await import('./files/load.js');
    const load = (paths: string[]) =>
      loadFiles(paths, this.config.dataDir, (fields, origin) => this.#add(fields, { origin }));
    const own = await load(descriptorPaths);
    // A user's rule of the same name takes the place of ours.
    const common = await load(commonRules.filter((name) => !this.get('rule', name)).map(commonRulePath));
    this.#problems = [...own, ...common];
    for (const { path, line, level, message } of this.#problems) {
      // The data folder is made on first use, so its absence is no news.
      if (level === 'warning' && resolve(path) === resolve(this.config.dataDir)) continue;
      this.log[level === 'error' ? 'error' : 'warn']({ path, line }, `${path}:${line}: ${message}`);
    }
  }

  async #add(
    fields: unknown,
    extras: Pick<Entry, 'origin' | 'code'>,
    isBuiltin = false,
  ): Promise<Descriptor> {
    const descriptor = parseOrThrow(descriptorSchema, fields, 'INVALID_DESCRIPTOR', 'descriptor');
    refuseReserved(descriptor.kind, descriptor.name);
    const version = descriptor.version === undefined ? undefined : await parseVersion(descriptor);
    const entry: Entry = { descriptor, version, ...extras };
    const key = keyOf(descriptor);
    const others = this.#versions.get(key) ?? [];
    const twin = others.find((other) => newestFirst(other, entry) === 0);
    if (twin) {
      const where = `${version ? ` at version ${version}` : ''}${twin.origin ? `, from ${twin.origin.path}` : ''}`;
      throw invalid(
        'name',
        `The ${descriptor.kind} name "${descriptor.name}" is registered already${where}. Choose another name or version.`,
      );
    }
    // The name is taken before the wait, so that two registrations at once cannot both succeed.
    this.#versions.set(key, [...others, entry].sort(newestFirst));
    this.#active.invalidate();
    // Built-in tools are tested, so their schemas wait for a call rather than delay every start.
    await (isBuiltin ? Promise.resolve() : checkSchemas(entry)).catch((error: unknown) => {
      this.#remove(key, (other) => other === entry);
      throw error;
    });
    return descriptor;
  }

  #remove(key: string, matches: (entry: Entry) => boolean): boolean {
    const entries = this.#versions.get(key) ?? [];
    const kept = entries.filter((entry) => !matches(entry));
    if (kept.length > 0) this.#versions.set(key, kept);
    else this.#versions.delete(key);
    this.#active.invalidate();
    return kept.length < entries.length;
  }

  /** Looks the function up at each call, since it may be registered after its descriptor. */
  #executor(name: string): ToolExecutor {
    return (input, context) => {
      const executor = this.#executors.get(name);
      if (executor) return executor(input, context);
      throw new GanglionError(
        'TOOL_NOT_FOUND',
        `No executor is named "${name}". Add one with registry.registerExecutor().`,
      );
    };
  }
}

function commonRulePath(name: string): string {
  return packagePath('descriptors/rules', `${name}.md`);
}

function refuseReserved(kind: DescriptorKind, name: string): void {
  if (RESERVED_NAMES.includes(name))
    throw invalid('name', `The ${kind} name "${name}" is reserved. Choose another.`);
}

function isTool(entry: DescriptorInput | Tool): entry is Tool {
  return typeof entry?.execute === 'function' && 'descriptor' in entry;
}

function isKind<Kind extends DescriptorKind>(
  descriptor: Descriptor,
  kind: Kind,
): descriptor is DescriptorOf<Kind> {
  return descriptor.kind === kind;
}
