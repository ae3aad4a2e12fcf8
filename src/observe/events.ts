import { createHash } from 'node:crypto';
import type { Config } from '../config/config.js';
import type { Emitter, EngineEvent } from '../protocol/events.js';
import type { Logger } from '../protocol/logger.js';
import { secretsOf } from '../util/secrets.js';
import { Masker } from './mask.js';

/** Hands each event to every emitter, and keeps their failures away from the run. */
export class Events {
  readonly #emitters = new Set<Emitter>();
  readonly #masker: Masker | undefined;

  /** `secrets` are masked wherever they appear. Default: those in the environment. */
  constructor(
    private readonly config: Config['observability'],
    private readonly log: Logger,
    secrets: readonly string[] = secretsOf({}),
  ) {
    this.#masker = config.maskSensitiveData ? new Masker(secrets) : undefined;
  }

  /** False while nobody listens, so that an event need not even be built. */
  get wanted(): boolean {
    return this.config.enabled && this.#emitters.size > 0;
  }

  add(emitter: Emitter): () => void {
    this.#emitters.add(emitter);
    return () => this.#emitters.delete(emitter);
  }

  emit(raw: EngineEvent): void {
    if (!this.wanted) return;
    const event = this.#masker ? { ...raw, payload: this.#masker.fields(raw.payload) } : raw;
    for (const emitter of this.#emitters) {
      try {
        const pending = emitter.emit(event);
        if (pending instanceof Promise) pending.catch(this.#report);
      } catch (error) {
        this.#report(error);
      }
    }
  }

  /** W3C trace context for one span of a run: the real one if an emitter traces it, else one made from the ids. */
  traceparentOf({ runId, traceId, span }: { runId: string; traceId: string; span: string }): string {
    for (const emitter of this.#emitters) {
      try {
        const real = emitter.traceparentOf?.(runId, span);
        if (real) return real;
      } catch (error) {
        this.#report(error);
      }
    }
    const hex = (text: string, length: number) =>
      createHash('sha256').update(text).digest('hex').slice(0, length);
    return `00-${/^[0-9a-f]{32}$/.test(traceId) ? traceId : hex(traceId, 32)}-${hex(`${runId} ${span}`, 16)}-01`;
  }

  async dispose(): Promise<void> {
    const emitters = [...this.#emitters];
    this.#emitters.clear();
    await Promise.all(emitters.map((emitter) => (async () => emitter.dispose?.())().catch(this.#report)));
  }

  readonly #report = (err: unknown) => this.log.error({ err }, 'an emitter failed');
}
