import type { ErrorObject, ValidateFunction } from 'ajv';
import type { Ajv2020 } from 'ajv/dist/2020.js';
import { toDraft2020 } from './schemas/dialects.js';
import { regExpOf } from './schemas/patterns.js';
import { type JsonSchema, nodeAt, stepsOf } from './schemas/walk.js';
import { isRecord } from './validation.js';

export type { JsonSchema };

/** Returns what is wrong with a value; nothing when it fits. Fills in those of the schema's defaults that fit. */
export type Validator = (value: unknown) => string[];

const MAX_PROBLEMS = 10;
/** ajv keeps all that it ever compiled, so an instance is replaced after this many schemas. */
const SCHEMAS_PER_COMPILER = 500;

type Compile = (schema: JsonSchema) => ValidateFunction;

const validators = new WeakMap<JsonSchema, Promise<Validator>>();
let compilers: Promise<{ plain: Compile; filling: Compile }> | undefined;

/** Compiles a schema of any dialect once, loading ajv on first use. Unknown formats and keywords are tolerated. */
export function validatorFor(schema: JsonSchema): Promise<Validator> {
  let validator = validators.get(schema);
  if (!validator) {
    validator = compile(schema);
    validators.set(schema, validator);
  }
  return validator;
}

async function compile(original: JsonSchema): Promise<Validator> {
  const schema = toDraft2020(original);
  compilers ??= loadCompilers();
  const { plain, filling } = await compilers;
  const check = plain(schema);
  const errorsIn = (value: unknown) => (check(value) ? [] : (check.errors ?? []));
  const problemsIn = (value: unknown) => errorsIn(value).slice(0, MAX_PROBLEMS).map(describe);
  if (!JSON.stringify(schema).includes('"default":')) return problemsIn;

  let fill: ValidateFunction | undefined;
  return (value) => {
    const given = keysWithin(value);
    fill ??= filling(schema);
    try {
      fill(value);
    } catch (error) {
      // A default that contains a place for itself is filled in without end.
      if (!(error instanceof RangeError)) throw error;
      removeDefaults(given);
    }
    const errors = errorsIn(value);
    if (errors.length === 0) return [];
    // A default is only an annotation, so one that does not fit must not get the value refused.
    for (const { instancePath } of errors) removeDefaultAt(stepsOf(instancePath), value, given);
    const problems = problemsIn(value);
    if (problems.length === 0) return [];
    // Defaults that each fit may still clash, with each other or with what was given.
    removeDefaults(given);
    return check(value) ? [] : problems;
  };
}

/** The keys that each object within a value has now. */
function keysWithin(value: unknown, found = new Map<object, Set<string>>()): Map<object, Set<string>> {
  if (!isRecord(value) || found.has(value)) return found;
  found.set(value, new Set(Object.keys(value)));
  for (const inner of Object.values(value)) keysWithin(inner, found);
  return found;
}

function removeDefaults(given: Map<object, Set<string>>): void {
  for (const [object, keys] of given)
    for (const key of Object.keys(object)) if (!keys.has(key)) Reflect.deleteProperty(object, key);
}

/** Removes the default, if any, that `path` leads to or into. */
function removeDefaultAt(path: string[], value: unknown, given: Map<object, Set<string>>): void {
  for (const [depth, key] of path.entries()) {
    const holder = nodeAt(value, path.slice(0, depth));
    if (isRecord(holder) && given.get(holder)?.has(key) === false) delete holder[key];
  }
}

async function loadCompilers(): Promise<{ plain: Compile; filling: Compile }> {
  const [{ Ajv2020: Compiler }, { fullFormats }] = await Promise.all([
    import('ajv/dist/2020.js'),
    import('ajv-formats/dist/formats.js'),
  ]);
  const compiler = (useDefaults: boolean): Compile => {
    let ajv: Ajv2020 | undefined;
    let uses = 0;
    return (schema) => {
      if (uses++ % SCHEMAS_PER_COMPILER === 0) ajv = undefined;
      ajv ??= new Compiler({
        strict: false,
        logger: false,
        allErrors: true,
        useDefaults,
        addUsedSchema: false,
        validateSchema: false,
        // Division is inexact, and would find that 19.99 is no multiple of 0.01.
        multipleOfPrecision: 6,
        formats: fullFormats,
        code: { regExp: Object.assign((pattern: string) => regExpOf(pattern), { code: 'regExpOf' }) },
      });
      return ajv.compile(schema);
    };
  };
  return { plain: compiler(false), filling: compiler(true) };
}

function describe({ instancePath, message, params }: ErrorObject): string {
  const where = instancePath.slice(1).replaceAll('/', '.') || 'the value';
  const detail: unknown = params.additionalProperty ?? params.allowedValues;
  return `${where} ${message}${detail === undefined ? '' : ` (${JSON.stringify(detail)})`}`;
}
