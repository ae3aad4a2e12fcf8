/** Goes through the fields of a provider's request that the provider itself reads, in whichever family's format. */
import { isRecord } from '../../protocol/validation.js';

/** What lies under these is the caller's own data or schema, or a note on an earlier answer, whatever its keys are. */
const OPAQUE = new Set([
  'annotations',
  'args',
  'arguments',
  'chattemplatekwargs',
  'citations',
  'format',
  'guidedjson',
  'headers',
  'inputexamples',
  'inputschema',
  'jsonschema',
  'labels',
  'logitbias',
  'metadata',
  'outputschema',
  'parameters',
  'parametersjsonschema',
  'partmetadata',
  'response',
  'responseformat',
  'responsejsonschema',
  'responseschema',
  'schema',
  'structuredoutputs',
]);

export interface Field {
  /** As the caller spelt it. */
  key: string;
  /** In lower case and without `_` or `-`. Google takes two spellings of each key, and Ollama any letter case. */
  name: string;
  /** One item, if the field has a list. */
  value: unknown;
  holder: Record<string, unknown>;
  /** The field that `holder` is the value of. */
  parent?: Field;
}

/** Calls `visit` for each field that is not null or a number. The body's depth has been checked already. */
export function forEachField(holder: unknown, visit: (field: Field) => void, parent?: Field): void {
  if (!isRecord(holder)) return;
  const enter = (key: string, name: string, value: unknown): void => {
    if (value === null || value === undefined || typeof value === 'number') return;
    if (Array.isArray(value)) {
      for (const item of value) enter(key, name, item);
      return;
    }
    const field = { key, name, value, holder, parent };
    visit(field);
    forEachField(value, visit, field);
  };
  for (const key of Object.keys(holder)) {
    const name = key.slice(0, 100).normalize('NFKC').toLowerCase().replace(/[_-]/g, '');
    if (!isOpaque(name, holder, parent)) enter(key, name, holder[key]);
  }
}

function isOpaque(name: string, { type }: Record<string, unknown>, parent: Field | undefined): boolean {
  const kind = parent && typeof type === 'string' ? type : '';
  if (name === 'input') return kind.endsWith('tool_use');
  // The tools that OpenRouter runs itself have their settings there.
  return OPAQUE.has(name) && !(name === 'parameters' && kind.startsWith('openrouter:'));
}
