import { readdirSync, rmdirSync } from 'node:fs';
import { dirname, join } from 'node:path';
import type { Timer, Timers } from '../timers.js';
import { fileNameFor, ifExists, onDisk, readIfExists, removeIfExists, replaceFile } from './files.js';

const DAY_MS = 86_400_000;
const MINUTE_MS = 60_000;

/** A file for each timer, in a folder for its day and its minute, so that a look for due ones reads few names. */
export class FileTimers implements Timers {
  constructor(private readonly folder: string) {}

  async add(timer: Timer): Promise<void> {
    const path = this.#pathOf(timer);
    onDisk(path, () => replaceFile(path, JSON.stringify(timer.sessionId)));
  }

  async remove(timer: Timer): Promise<void> {
    const path = this.#pathOf(timer);
    onDisk(path, () => removeIfExists(path));
    try {
      rmdirSync(dirname(path));
      rmdirSync(dirname(dirname(path)));
    } catch {
      // A folder that holds other timers stays.
    }
  }

  async due(now: number, limit: number): Promise<Timer[]> {
    const found: Timer[] = [];
    onDisk(this.folder, () => {
      for (const day of upTo(this.folder, now)) {
        for (const minute of upTo(day.path, now)) {
          for (const { path, time } of upTo(minute.path, now)) {
            const sessionId: unknown = JSON.parse(readIfExists(path) || 'null');
            if (typeof sessionId === 'string' && found.push({ sessionId, dueAt: time }) === limit) return;
          }
        }
      }
    });
    return found;
  }

  #pathOf({ sessionId, dueAt }: Timer): string {
    const startOf = (period: number) => String(dueAt - (dueAt % period));
    return join(this.folder, startOf(DAY_MS), startOf(MINUTE_MS), `${dueAt}-${fileNameFor(sessionId)}`);
  }
}

/** The entries of a folder whose names begin with a time up to `now`, earliest first. A name with a dot is a draft. */
function upTo(folder: string, now: number): { path: string; time: number }[] {
  return (ifExists(() => readdirSync(folder)) ?? [])
    .filter((name) => !name.includes('.'))
    .map((name) => ({ path: join(folder, name), time: Number.parseInt(name, 10) }))
    .filter(({ time }) => time <= now)
    .sort((a, b) => a.time - b.time);
}

export class MemoryTimers implements Timers {
  readonly #timers = new Map<string, Timer>();

  async add(timer: Timer): Promise<void> {
    this.#timers.set(`${timer.dueAt} ${timer.sessionId}`, timer);
  }

  async remove(timer: Timer): Promise<void> {
    this.#timers.delete(`${timer.dueAt} ${timer.sessionId}`);
  }

  async due(now: number, limit: number): Promise<Timer[]> {
    const due = [...this.#timers.values()].filter(({ dueAt }) => dueAt <= now);
    return due.sort((a, b) => a.dueAt - b.dueAt).slice(0, limit);
  }
}
