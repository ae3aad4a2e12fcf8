import type { JSX } from 'preact';
import { useState } from 'preact/hooks';
import type { StreamChunk } from '../../../src/protocol/chunks.js';
import { get, post, sessionPath } from '../api.js';
import { Empty, Problem } from '../Notices.js';
import { RunPanel } from '../run/RunPanel.js';
import { useLoaded } from '../use-loaded.js';
import { Composer } from './Composer.js';
import { Question } from './Question.js';
import { sessionSchema, type Turn } from './session.js';
import { textOf, useEvents } from './use-events.js';

const REFRESH_MS = 30_000;
const NO_CHUNKS: StreamChunk[] = [];

export function Conversation({ sessionId }: { sessionId: string }): JSX.Element {
  const path = sessionPath(sessionId);
  const { value, problem, reload } = useLoaded((signal) => get(path, sessionSchema, signal), REFRESH_MS);
  const live = useEvents(sessionId, reload);
  const [picked, setPicked] = useState<string>();
  const latest = value?.turns.at(-1);
  const shown = picked ?? latest?.requestId;
  const chunksOf = (requestId: string) => (requestId === live.requestId ? live.chunks : NO_CHUNKS);

  const send = async (message: object) => {
    await post(`${path}/messages`, message);
    setPicked(undefined);
    reload();
  };
  return (
    <>
      <section class="conversation" aria-label="Conversation">
        <Problem text={live.problem ?? problem} />
        <div class="turns">
          <div role="log">
            {!value && !problem && <Empty>Loading…</Empty>}
            {value && value.turnCount > value.turns.length && (
              <Empty>
                These are the last {value.turns.length} of {value.turnCount} turns.
              </Empty>
            )}
            {value?.turns.map((turn) => (
              <article key={turn.requestId} aria-current={turn.requestId === shown}>
                <Exchange turn={turn} chunks={chunksOf(turn.requestId)} isLatest={turn === latest} />
                {turn.approvals.map((approval) => (
                  <Question key={approval.id} approval={approval} onAnswered={reload} />
                ))}
                {turn.requestId !== shown && (
                  <button type="button" class="quiet" onClick={() => setPicked(turn.requestId)}>
                    Show this run
                  </button>
                )}
              </article>
            ))}
          </div>
        </div>
        <Composer
          onSend={send}
          onCancel={latest && !latest.output ? () => post(`${path}/cancel`).then(reload) : undefined}
        />
      </section>
      <aside aria-label="Run">
        {shown && <RunPanel key={shown} sessionId={sessionId} requestId={shown} chunks={chunksOf(shown)} />}
      </aside>
    </>
  );
}

function Exchange({
  turn,
  chunks,
  isLatest,
}: {
  turn: Turn;
  chunks: StreamChunk[];
  isLatest: boolean;
}): JSX.Element {
  const { messages, output, approvals } = turn;
  const answer = output?.content ?? textOf(chunks);
  return (
    <>
      <p class="asked">{messages[0]?.content.map(({ type, text }) => text ?? `[${type}]`).join('\n')}</p>
      {answer && <p class="answer">{answer}</p>}
      {!output && approvals.length === 0 && (
        <small class={isLatest ? 'working' : ''}>{isLatest ? 'Working…' : 'Interrupted'}</small>
      )}
      {output && output.status !== 'success' && (
        <small>
          <span class={`badge ${output.status === 'failed' ? 'danger' : 'warn'}`}>{output.status}</span>{' '}
          {output.error?.message}
        </small>
      )}
    </>
  );
}
