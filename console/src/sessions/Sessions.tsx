import './sessions.css';
import type { JSX } from 'preact';
import { z } from 'zod';
import { get, post } from '../api.js';
import { Empty, Problem } from '../Notices.js';
import { useLoaded } from '../use-loaded.js';
import { Composer } from './Composer.js';
import { Conversation } from './Conversation.js';

/** Listing scans the store, so it is not done often. */
const REFRESH_MS = 15_000;
const sessionSchema = z.object({ sessionId: z.string() });
const listSchema = z.object({
  sessions: z.array(sessionSchema.extend({ userId: z.string().optional(), updatedAt: z.number() })),
});
const when = new Intl.DateTimeFormat(undefined, { dateStyle: 'medium', timeStyle: 'short' });

interface Props {
  selected?: string;
  onSelect(sessionId?: string): void;
}

export function Sessions({ selected, onSelect }: Props): JSX.Element {
  const { value, problem, reload } = useLoaded(
    (signal) => get('/v1/sessions', listSchema, signal),
    REFRESH_MS,
  );
  const begin = async (message: object) => {
    onSelect(sessionSchema.parse(await post('/v1/sessions', message)).sessionId);
    reload();
  };
  return (
    <main class="sessions">
      <nav aria-label="Sessions">
        <button type="button" onClick={() => onSelect()}>
          New session
        </button>
        <Problem text={problem} />
        {!value && !problem && <Empty>Loading…</Empty>}
        {value?.sessions.length === 0 && <Empty>No sessions yet.</Empty>}
        {value?.sessions.map(({ sessionId, userId, updatedAt }) => (
          <button
            key={sessionId}
            type="button"
            class="session"
            aria-current={sessionId === selected}
            onClick={() => onSelect(sessionId)}
          >
            <b>{sessionId}</b>
            <small>{[when.format(updatedAt), userId].filter(Boolean).join(' · ')}</small>
          </button>
        ))}
      </nav>
      {selected === undefined ? (
        <>
          <section class="conversation" aria-label="Conversation">
            <div class="turns">
              <Empty>Send a message to begin a session.</Empty>
            </div>
            <Composer onSend={begin} />
          </section>
          <aside>
            <Empty>A run's statechart, timeline and plan appear here.</Empty>
          </aside>
        </>
      ) : (
        <Conversation key={selected} sessionId={selected} />
      )}
    </main>
  );
}
