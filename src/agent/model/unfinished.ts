import { GanglionError } from '../../protocol/errors.js';
import type { ModelReply } from '../../protocol/model.js';

/** What ended a reply before it was whole. */
export type CutBy = 'the output limit' | 'a content filter';

export function cutBy({ finishReason }: ModelReply): CutBy | undefined {
  if (finishReason === 'length') return 'the output limit';
  return finishReason === 'refusal' ? 'a content filter' : undefined;
}

/** The failure of a reply that has no words, with its real cause. `who` begins a sentence. */
export function emptyAnswer(who: string, cause: CutBy | undefined, more = ''): GanglionError {
  const [remedy, userMessage] = WORDING[cause ?? 'nothing'];
  return new GanglionError('PROVIDER_REJECTED', `${who} gave an empty answer. ${remedy}${more}`, {
    userMessage,
  });
}

const WORDING = {
  'the output limit': [
    "It reached its output limit first. Raise the model's maxOutputTokens.",
    'The language model reached its output limit before it had answered. Try asking for a smaller part.',
  ],
  'a content filter': [
    'A content filter stopped it. Rephrase the request.',
    "The language model's content filter stopped the answer. Try asking in another way.",
  ],
  nothing: ['Rephrase the request.', 'The language model gave an empty answer. Try rephrasing the request.'],
} as const;
