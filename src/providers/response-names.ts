import { stringAt, valueAt } from './plugin/fields.js';

/** The id that a provider gave its response, and the model that it says answered, from the objects of any built-in family. */
export function responseNamesIn(chunks: readonly unknown[]): { id?: string; model?: string } {
  let id: string | undefined;
  let model: string | undefined;
  for (const chunk of chunks) {
    for (const place of [valueAt(chunk, 'response'), valueAt(chunk, 'message'), chunk]) {
      // Azure's first chunk has both, but empty.
      id ||= stringAt(place, 'id') || stringAt(place, 'responseId') || undefined;
      model ||= stringAt(place, 'model') || stringAt(place, 'modelVersion') || undefined;
    }
    if (id && model) break;
  }
  return { id, model };
}
