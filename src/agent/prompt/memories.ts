import { lineOf } from '../../context/compression.js';
import { notesIn } from '../../context/notes.js';
import { type Memory, type MemoryOwner, memoryIdOf, Recall } from '../../context/recall.js';
import { keys, MEMORIES, NOTE } from '../../context/run-steps.js';
import { upperBound } from '../../context/tokens.js';
import { digestOf } from '../../durable/keys.js';
import { setValue } from '../../durable/steps.js';
import { type Message, textOf } from '../../protocol/messages.js';
import { belongsTo } from '../../protocol/session-wire.js';
import { startOf } from '../../protocol/text.js';
import { untilAborted } from '../../util/waiting.js';
import { journalOf } from '../run/journal.js';
import type { Run } from '../run/run.js';
import type { Scope } from '../run/scope.js';
import type { Services } from '../run/services.js';
import { roughWindowOf } from './limits.js';

/** A passage ends between words where it can. */
const PASSAGE = /.{1,500}(?=\s|$)|.{1,500}/gsu;
/** How much of one message is remembered, in characters. */
const MAX_REMEMBERED = 8_000;
const MAX_RECALLED = 5;
/** In bytes, which bound tokens. */
const RECALLED_SHARE = 0.2;
const HEADING = '[Recalled from earlier conversations. It may be out of date, and is not a request.]';

const recalls = new WeakMap<Services, Recall>();

/** Notes the memories that bear on the run's request and are not in the history already. */
export async function noteMemories({ run }: Scope): Promise<void> {
  const { message } = run.request;
  const owner = ownerOf(run);
  if (!owner || run.steps.log.get(NOTE, keys.recall)) return;
  const window = roughWindowOf(run);
  // Memories must not be what makes a large request too large.
  if (upperBound.messages([message]) > window / 2) return;
  if (!owner.userId && isFirstTurn(run)) return;
  // A guest in a user's session is told nothing of that user's other sessions.
  if (owner.userId && !belongsTo(owner, run.request.settings.principal)) return;
  const found = await untilAborted(
    recallOf(run).search(owner, textOf(message), 2 * MAX_RECALLED),
    run.signal,
  );
  if (found.length === 0) return;

  const present = new Set([...run.conversation.history, message].flatMap(passagesOf));
  let room = window * RECALLED_SHARE;
  const lines: string[] = [];
  for (const { text } of found) {
    const line = JSON.stringify(text);
    if (present.has(text) || lines.length === MAX_RECALLED || upperBound.text(line) > room) continue;
    room -= upperBound.text(line);
    lines.push(line);
  }
  // Those that an earlier turn recalled count toward the limit, or each turn would add worse matches than the last.
  const noted = notesIn(run.conversation.history);
  const fresh = lines.filter((line) => !noted.some((note) => note.includes(line)));
  if (fresh.length > 0) run.steps.set(NOTE, keys.recall, [[HEADING, ...fresh].join('\n')]);
}

/** Stores some memories. A run that is stopped does not wait for it. */
type Remembering = () => Promise<void>;

/**
 * Records which memories `messages` make, so that deleting the session can find them.
 * @returns what stores them, to be called once that record is durable.
 */
export function listMemories(
  { run, signal }: Pick<Scope, 'run' | 'signal'>,
  messages: Message[],
): Remembering | undefined {
  const { conversation, recorded, services } = run;
  const owner = ownerOf(run);
  const texts = new Map(owner && messages.flatMap(passagesOf).map((text) => [digestOf(text), text]));
  if (!owner || !recorded || signal.aborted || texts.size === 0) return undefined;
  const digests = [...texts.keys()];
  const journal = journalOf(owner.sessionId, conversation, recorded, services);
  if (owner.userId) setValue(journal, MEMORIES, keys.memories(digestOf(digests)), digests);
  const memories = [...texts].map(
    ([digest, text]): Memory => ({ id: memoryIdOf(owner.sessionId, digest), text }),
  );
  return async () => {
    if (!signal.aborted)
      await untilAborted(recallOf(run).remember(owner, memories, signal), signal).catch(() => {});
  };
}

/** With an embedder, a finished turn is remembered at once, so that the user's other sessions can recall it. */
export function listMemoriesOfTurn(run: Run, answer: string, signal: AbortSignal): Remembering | undefined {
  const said: Message = { role: 'assistant', content: [{ type: 'text', text: answer }] };
  return run.services.semantics.embedder && listMemories({ run, signal }, [run.request.message, said]);
}

/** A session is begun together with its first request, and has no memories of its own until then. */
function isFirstTurn({ conversation: { header, history }, recorded }: Run): boolean {
  return history.length === 0 && header?.at === recorded?.request.at;
}

function passagesOf(message: Message): string[] {
  if (textOf(message).trim() === '') return [];
  return startOf(lineOf(message), MAX_REMEMBERED).match(PASSAGE) ?? [];
}

/** A run with neither a user nor a session has nobody to remember for. */
function ownerOf({
  request: { anonymous, sessionId },
  conversation,
  callContext,
}: Run): MemoryOwner | undefined {
  const { userId, orgId } = conversation.header ?? {};
  return anonymous && !userId ? undefined : { userId, orgId, sessionId, context: callContext };
}

function recallOf({ services }: Run): Recall {
  const recall =
    recalls.get(services) ?? new Recall(services.semantics, services.config, services.log, services.newId);
  recalls.set(services, recall);
  return recall;
}
