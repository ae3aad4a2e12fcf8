import type { Phase, StreamChunk } from '../../protocol/chunks.js';
import { startOf } from '../../protocol/text.js';
import { oneLine } from './plan.js';

type Progress = Extract<StreamChunk, { type: 'progress' }>;

const DOING: Partial<Record<Phase, string>> = {
  planning: 'Planning',
  execution: 'Thinking',
  validation: 'Checking the result',
};

/** What a run is busy with, in a few words. */
export class Activity {
  #phase = 'Starting';
  readonly #calls = new Map<string, string>();

  get text(): string {
    return this.#calls.size > 0 ? [...this.#calls.values()].join(' · ') : this.#phase;
  }

  follow(chunk: StreamChunk): void {
    if (chunk.type === 'phase-enter') this.#phase = DOING[chunk.phase] ?? 'Working';
    if (chunk.type === 'tool-call-start') this.#calls.set(chunk.callId, chunk.tool);
    if (chunk.type === 'tool-call-end') this.#calls.delete(chunk.callId);
    if (chunk.type !== 'progress') return;
    if (chunk.callId === undefined) this.#phase = describeProgress(chunk);
    else if (this.#calls.has(chunk.callId)) this.#calls.set(chunk.callId, describeProgress(chunk));
  }
}

export function describeProgress({ tool, percent, message }: Progress): string {
  const share = percent === undefined ? undefined : `${Math.round(percent)}%`;
  return oneLine([tool, share, startOf(message, 200)].filter(Boolean).join(' '));
}
