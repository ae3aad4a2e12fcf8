import type { StreamChunk } from '../../protocol/chunks.js';
import { GanglionError } from '../../protocol/errors.js';

/** Turns a run's chunks, which can withdraw text, into text for a client that can only append. */
export class LiveText {
  /** What the client has, without the blank lines between steps. */
  #sent = '';
  /** The part of it that the current step wrote. */
  #step = '';
  /** After a reset: what the replacement has yet to repeat, if it starts this step or the whole run again. */
  #owed: string[] = [];

  /** @returns the text to send for a chunk, often none. @throws if the run has disowned text that was sent. */
  take(chunk: StreamChunk): string {
    switch (chunk.type) {
      case 'delta':
        return this.#append(this.#owed.length > 0 ? this.#unrepeated(chunk.content) : chunk.content);
      case 'reset':
        // What earlier steps said led up to their tool calls, and is no part of the answer.
        if (this.#step) this.#owed = [this.#step, this.#sent];
        break;
      case 'tool-loop-step':
      case 'step-start':
        if (this.#owed.length === 0) this.#step = '';
        break;
      case 'done':
        if (this.#owed.length > 0 && chunk.output.status !== 'failed') throw withdrawn();
    }
    return '';
  }

  #unrepeated(text: string): string {
    const repeated = this.#owed.find((owed) => text.startsWith(owed));
    if (repeated !== undefined) {
      this.#owed = [];
      return text.slice(repeated.length);
    }
    this.#owed = this.#owed.filter((owed) => owed.startsWith(text)).map((owed) => owed.slice(text.length));
    if (this.#owed.length === 0) throw withdrawn();
    return '';
  }

  #append(text: string): string {
    const gap = text && this.#sent && !this.#step ? '\n\n' : '';
    this.#sent += text;
    this.#step += text;
    return gap + text;
  }
}

function withdrawn(): GanglionError {
  return new GanglionError(
    'PROVIDER_UNAVAILABLE',
    'The run withdrew text that was already streamed. Discard it, and send the request again.',
  );
}
