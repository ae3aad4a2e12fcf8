/** Compiled with the manual's samples, and never run. */
import { type AuditRecord, type Emitter, Engine, type EngineEvent, isAuditEvent } from 'ganglion';

const engine = new Engine();
const records: AuditRecord[] = [];
const users: (string | undefined)[] = [];

engine.useEmitter({
  emit(event) {
    // @ts-expect-error Only an audit event is known to name a user.
    users.push(event.payload.user_id);
    if (event.type !== 'audit') return;
    users.push(event.payload.user_id);
    records.push(event.payload);
  },
});

/** An emitter that treats all events alike can still be written, extended and called. */
interface Tagged extends EngineEvent {
  region: string;
}
const inner: Emitter = { emit: (event) => void (isAuditEvent(event) && records.push(event.payload)) };
engine.useEmitter(inner);
engine.useEmitter({
  emit(event: EngineEvent) {
    const tagged: Tagged = { ...event, payload: {}, region: 'eu' };
    return inner.emit(tagged);
  },
});
