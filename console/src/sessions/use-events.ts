import { useEffect, useState } from 'preact/hooks';
import type { StreamChunk } from '../../../src/protocol/chunks.js';
import { openEvents, Refusal, sessionPath } from '../api.js';

const RETRY_MS = 1_000;
/** After these, the store has something new to show. */
const MILESTONES = ['approval-request', 'plan-preview', 'tool-call-end', 'done'];

export interface Live {
  /** The latest request that was seen live, and its chunks. */
  requestId?: string;
  chunks: StreamChunk[];
  /** Why no events are coming. */
  problem?: string;
}

/** Follows a session, and resumes after a loss. `onChange` says that the stored session is worth reading again. */
export function useEvents(sessionId: string, onChange: () => void): Live {
  const [live, setLive] = useState<Live>({ chunks: [] });
  useEffect(() => {
    const stop = new AbortController();
    let lastId: string | undefined;
    let current: string | undefined;

    const hear = (chunk: StreamChunk & { requestId: string }) => {
      const { requestId } = chunk;
      const isNew = requestId !== current;
      current = requestId;
      setLive(({ chunks }) => ({
        requestId,
        chunks: isNew ? [chunk] : extended(chunks, chunk),
      }));
      if (isNew || MILESTONES.includes(chunk.type)) onChange();
    };
    const follow = async () => {
      const events = await openEvents(`${sessionPath(sessionId)}/events`, lastId, stop.signal);
      setLive((before) => ({ ...before, problem: undefined }));
      onChange();
      for (let { value } = await events.read(); value; { value } = await events.read()) {
        lastId = value.id ?? lastId;
        if (value.event !== 'disconnect') hear(JSON.parse(value.data));
      }
    };
    void (async () => {
      while (!stop.signal.aborted) {
        const error = await follow().catch((thrown: unknown) => thrown);
        const isRefused = error instanceof Refusal && error.status < 500;
        setLive((before) => ({
          ...before,
          problem: isRefused ? error.message : 'Disconnected. Trying again…',
        }));
        await new Promise((resolve) => setTimeout(resolve, RETRY_MS));
      }
    })();
    return () => stop.abort();
  }, [sessionId]);
  return live;
}

/** Joins deltas, so that a long answer is not a long list. */
function extended(chunks: StreamChunk[], chunk: StreamChunk): StreamChunk[] {
  const last = chunks.at(-1);
  if ((chunk.type === 'delta' || chunk.type === 'reasoning-delta') && last?.type === chunk.type)
    return chunks.with(-1, { type: chunk.type, content: last.content + chunk.content });
  return [...chunks, chunk];
}

/** The text that has streamed and has not been withdrawn. */
export function textOf(chunks: readonly StreamChunk[]): string {
  const kept = chunks.slice(chunks.findLastIndex(({ type }) => type === 'reset') + 1);
  return kept.map((chunk) => (chunk.type === 'delta' ? chunk.content : '')).join('');
}
