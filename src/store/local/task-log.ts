import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { z } from 'zod';
import { randomId } from '../../protocol/ids.js';
import { FORMAT_VERSION, parseStored } from '../../protocol/journal.js';
import type { Logger } from '../../protocol/logger.js';
import { taskSpecSchema, taskStateSchema } from '../../protocol/tasks.js';
import { parseOrThrow } from '../../protocol/validation.js';
import { Batch } from '../../util/batch.js';
import { type Deferred, deferred } from '../../util/waiting.js';
import { ifExists, onDisk, removeIfExists, replaceFile } from './files.js';
import { LineFile } from './line-file.js';
import { tryLock } from './lock.js';

/** A longer input or output gets a file of its own, and stays out of the log and of memory. */
const INLINE_PAYLOAD_LENGTH = 2_048;
/** The log is rewritten when it has this many lines beyond three for each task. */
const COMPACTION_SLACK = 1_000;

const payloadSchema = z.union([z.string(), z.object({ file: z.string().regex(/^[\w-]+$/) })]);

const taskEntrySchema = taskStateSchema.extend({
  gate: taskSpecSchema.shape.gate,
  /** Counts changes, so that the later of two copies can be told. */
  revision: z.number(),
  /** Orders the tasks of a group by their arrival in it. */
  position: z.number().default(0),
  /** The next moment that matters: lease expiry, end of backoff, deadline, or end of retention. */
  due: z.number(),
  ttlMs: z.number().optional(),
  input: payloadSchema.optional(),
  output: payloadSchema.optional(),
});

const lineSchema = z.union([
  z.object({ task: taskEntrySchema }),
  z.object({ drop: z.string() }),
  z.object({ version: z.number() }),
]);

export type Payload = z.output<typeof payloadSchema>;
export type TaskEntry = z.output<typeof taskEntrySchema>;

const HEADER = JSON.stringify({ version: FORMAT_VERSION });

/** A log with no tasks, which marks the store's format. Release 0.1 adopts every log, and so refuses this one. */
export const FORMAT_LOG = 'format';

const namesIn = (folder: string) => ifExists(() => readdirSync(folder)) ?? [];

/**
 * Keeps tasks on disk. Each process writes a log of its own, and on opening
 * adopts every log whose process has ended.
 */
export class TaskLog {
  readonly tasks = new Map<string, TaskEntry>();
  readonly #file: LineFile;
  readonly #release: () => void;
  readonly #changed = new Batch<string | undefined>((ids) =>
    this.#write(new Set(ids.filter((id) => id !== undefined))),
  );
  #written: Deferred<void> | undefined;
  #obsoleteFiles: string[] = [];
  #lines = 0;
  #needsRewrite = false;

  constructor(
    private readonly folder: string,
    log: Logger,
  ) {
    const adopted = this.#logNames().flatMap((name) => this.#lock(name) ?? []);
    try {
      for (const { file } of adopted) this.#load(file, log);
      const own = adopted[0] ?? this.#lock(randomId());
      if (!own) throw new Error('a new task log was locked already');
      this.#file = own.file;
      this.#release = own.release;
      if (adopted.length > 1) this.#rewrite();
      for (const { file, release } of adopted.slice(1)) {
        file.remove();
        release();
      }
      this.#removeStrayPayloads();
    } catch (error) {
      for (const { release } of adopted) release();
      throw error;
    }
  }

  /** Has the log written, noting the task that changed or is gone. */
  touch(taskId?: string): void {
    this.#written ??= deferred();
    this.#changed.add(taskId);
  }

  /** Has the log written anew, so that no line about a task that is gone stays on disk. */
  compact(): void {
    this.#needsRewrite = true;
    this.touch();
  }

  /** Resolves once every change so far is written, those whose first write failed among them. */
  async written(): Promise<void> {
    if (this.#needsRewrite && !this.#written) this.touch();
    await this.#written?.promise;
  }

  sync(): Promise<void> {
    return this.#file.sync();
  }

  keepPayload(json: string): Payload {
    if (json.length <= INLINE_PAYLOAD_LENGTH) return json;
    const file = randomId();
    onDisk(this.folder, () => replaceFile(this.#payloadPath(file), json));
    return { file };
  }

  readPayload(payload: Payload): string {
    if (typeof payload === 'string') return payload;
    const path = this.#payloadPath(payload.file);
    return onDisk(path, () => readFileSync(path, 'utf8'));
  }

  /** Removes a payload's file once the log no longer refers to it. */
  discardPayload(payload: Payload | undefined): void {
    if (typeof payload === 'object') this.#obsoleteFiles.push(payload.file);
  }

  close(): void {
    this.#changed.flush();
    if (this.tasks.size === 0) this.#file.remove();
    this.#release();
  }

  /** A process that has written nothing yet has only a lock. */
  #logNames(): string[] {
    const names = namesIn(this.folder).flatMap((name) => /^(.+)\.(?:jsonl|lock)$/.exec(name)?.[1] ?? []);
    return [...new Set(names)].filter((name) => name !== FORMAT_LOG);
  }

  /** Removes the files that a crash left with no task, unless another process is there that may own them. */
  #removeStrayPayloads(): void {
    const folder = join(this.folder, 'payloads');
    // Listed before the logs are, so that the writer of each file is among those.
    const stray = new Set(namesIn(folder).map((name) => join(folder, name)));
    if (this.#logNames().length > 1) return;
    for (const { input, output } of this.tasks.values()) {
      for (const payload of [input, output])
        if (typeof payload === 'object') stray.delete(this.#payloadPath(payload.file));
    }
    for (const path of stray) if (/\.(json|tmp)$/.test(path)) removeIfExists(path);
  }

  #lock(name: string): { file: LineFile; release: () => void } | undefined {
    const lock = tryLock(join(this.folder, `${name}.lock`));
    return 'heldBy' in lock
      ? undefined
      : { file: new LineFile(join(this.folder, `${name}.jsonl`)), release: lock.release };
  }

  #load(file: LineFile, log: Logger): void {
    const lines = file.read((text, where) =>
      parseOrThrow(lineSchema, parseStored(text, where), 'STORE_CORRUPT', `record at ${where}`),
    );
    file.setAsideTornLine(log);
    const tasks = new Map<string, TaskEntry>();
    for (const line of lines) {
      if ('task' in line) tasks.set(line.task.id, line.task);
      else if ('drop' in line) tasks.delete(line.drop);
    }
    for (const [id, task] of tasks) {
      if (task.revision > (this.tasks.get(id)?.revision ?? -1)) this.tasks.set(id, task);
    }
    this.#lines += lines.length;
  }

  #write(ids: Set<string>): void {
    const written = this.#written;
    this.#written = undefined;
    try {
      if (this.#needsRewrite || this.#lines > 3 * this.tasks.size + COMPACTION_SLACK) {
        this.#rewrite();
      } else {
        const lines = [...ids].map((id) => {
          const task = this.tasks.get(id);
          return JSON.stringify(task ? { task } : { drop: id });
        });
        this.#file.append(this.#file.size === 0 ? [HEADER, ...lines] : lines);
        this.#lines += lines.length;
      }
      for (const file of this.#obsoleteFiles.splice(0)) removeIfExists(this.#payloadPath(file));
      written?.resolve();
    } catch (error) {
      // Memory is now ahead of the disk, which only a full rewrite mends.
      this.#needsRewrite = true;
      written?.reject(error);
    }
  }

  #rewrite(): void {
    this.#file.rewrite([HEADER, ...[...this.tasks.values()].map((task) => JSON.stringify({ task }))]);
    this.#lines = this.tasks.size;
    this.#needsRewrite = false;
  }

  #payloadPath(file: string): string {
    return join(this.folder, 'payloads', `${file}.json`);
  }
}
