/** The work whose cost an outsider's input decides. Each job loads what it needs, and then runs without a pause. */
const LOADERS = {
  schema: async () => (await import('../../protocol/schemas/check.js')).loadSchemaCheck(),
  page: async () => (await import('../web/markdown.js')).convertPage,
  patch: async () => (await import('../files/patch-text.js')).patchText,
};

export type JobName = keyof typeof LOADERS;
type Work<Name extends JobName> = Awaited<ReturnType<(typeof LOADERS)[Name]>>;
export type InputOf<Name extends JobName> = Parameters<Work<Name>>[0];
export type OutputOf<Name extends JobName> = ReturnType<Work<Name>>;

export const JOBS: { [Name in JobName]: () => Promise<(input: InputOf<Name>) => OutputOf<Name>> } = LOADERS;

export interface Order<Name extends JobName> {
  name: Name;
  input: InputOf<Name>;
}
