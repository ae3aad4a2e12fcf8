import { SessionLibrary } from './library.js';
import type { Sessions } from './sessions.js';

/** An engine's conversations, as `engine.sessions`. */
export class SessionManager extends SessionLibrary {
  constructor(private readonly sessions: () => Promise<Sessions>) {
    super(async () => (await sessions()).journals);
  }

  /** Cancels what a session is running, and has its next turn start with no history. */
  async clear(sessionId: string): Promise<void> {
    await (await this.sessions()).clear(sessionId);
  }
}
