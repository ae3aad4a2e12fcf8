import { z } from 'zod';

/** What a provider attaches to a part, by the provider's name. It goes back unchanged as the part's options. */
const metadataSchema = z.record(z.string(), z.record(z.string(), z.json()));

export type Metadata = z.output<typeof metadataSchema>;

/** `value` as plain JSON, which is how a journal gives it back. @returns nothing if it has another shape. */
export function metadataOf(value: unknown): Metadata | undefined {
  return value ? metadataSchema.safeParse(JSON.parse(JSON.stringify(value))).data : undefined;
}

/** The fields of both, for each provider's name. Those of `later` win. */
export function merged<Value>(
  earlier: Record<string, Record<string, Value>> = {},
  later: Record<string, Record<string, Value>> = {},
): Record<string, Record<string, Value>> {
  const names = Object.keys({ ...earlier, ...later });
  return Object.fromEntries(names.map((name) => [name, { ...earlier[name], ...later[name] }]));
}
