import { useEffect, useRef, useState } from 'preact/hooks';
import { z } from 'zod';
import { engineOutputSchema } from '../../../src/protocol/output.js';
import { timelineSchema } from '../../../src/protocol/timeline.js';
import { explain, get, Refusal, sessionPath } from '../api.js';

const turnSchema = z.object({
  number: z.number(),
  requestId: z.string(),
  approvals: z.array(z.object({ stepId: z.string().optional() })),
  output: engineOutputSchema.optional(),
  timeline: timelineSchema,
});
const sessionSchema = z.object({ turns: z.array(turnSchema) });

export type Turn = z.output<typeof turnSchema>;

const PAGE = 20;
const REFRESH_MS = 150;

interface Loaded {
  /** Unset if the request is not stored: it waits for its turn, or the safety phase refused it. */
  turn?: Turn;
  loaded?: boolean;
  error?: string;
}

/** A request's stored turn, read again when `revision` changes. One read runs at a time, so a busy run costs few. */
export function useTurn(sessionId: string, requestId: string, revision: number): Loaded & { reload(): void } {
  const [state, setState] = useState<Loaded>({});
  const reads = useRef({ isWanted: false, isBusy: false }).current;
  const known = useRef<number>();

  async function reload(): Promise<void> {
    reads.isWanted = true;
    if (reads.isBusy) return;
    reads.isBusy = true;
    while (reads.isWanted) {
      reads.isWanted = false;
      try {
        const turn = await findTurn(sessionId, requestId, known.current);
        known.current = turn?.number;
        setState({ turn, loaded: true });
      } catch (error) {
        const isMissing = error instanceof Refusal && error.status === 404;
        setState((last) => (isMissing ? { loaded: true } : { ...last, error: explain(error) }));
      }
      await new Promise((resolve) => setTimeout(resolve, REFRESH_MS));
    }
    reads.isBusy = false;
  }

  useEffect(() => {
    void reload();
    return () => {
      reads.isWanted = false;
    };
  }, [revision]);
  return { ...state, reload };
}

/** Looks where the turn was last seen, and otherwise from the newest back. */
async function findTurn(sessionId: string, requestId: string, number?: number): Promise<Turn | undefined> {
  let query = number === undefined ? `limit=${PAGE}` : `limit=1&before=${number + 1}`;
  for (;;) {
    const { turns } = await get(`${sessionPath(sessionId)}?${query}`, sessionSchema);
    const turn = turns.findLast((each) => each.requestId === requestId);
    const oldest = turns[0]?.number ?? 1;
    if (turn || oldest === 1) return turn;
    query = `limit=${PAGE}&before=${oldest}`;
  }
}
