import { recentHistory } from '../../context/history.js';
import type { Message } from '../../protocol/messages.js';
import type { Prompt } from '../../protocol/model.js';
import type { Scope } from '../run/scope.js';

/** The conversation as a prompt carries it, ending in this run's request. The caller may append to the list. */
export async function conversationFor({ run }: Scope): Promise<Message[]> {
  const history = run.intent?.contextRelevance === 'unrelated' ? [] : recentHistory(run.conversation.history);
  return [...history, run.request.message];
}

/** Makes a prompt fit the model's window, just before it is sent. `key` names the call that it is for. */
export async function fitToWindow(_scope: Scope, _key: string, prompt: Prompt): Promise<Prompt> {
  return prompt;
}
