import type { ErrorObject, ValidateFunction } from 'ajv';
import type { Ajv2020 } from 'ajv/dist/2020.js';
import { toDraft2020 } from './schemas/dialects.js';
import { regExpOf } from './schemas/patterns.js';
import { type JsonSchema, nodeAt, stepsOf } from './schemas/walk.js';
import { quotable } from './text.js';
import { isRecord, MAX_PROBLEM_LENGTH, MAX_PROBLEMS, pathOf } from './validation.js';

export type { JsonSchema };

/** Returns what is wrong with a value; nothing when it fits. Fills in those of the schema's defaults that fit. */
export type Validator = (value: unknown) => string[];

/** ajv keeps all that it ever compiled, so it is replaced after this many schemas, or characters of them. */
const MAX_COMPILED = 500;
const MAX_COMPILED_CHARACTERS = 1_000_000;

type Compile = (schema: JsonSchema) => ValidateFunction;

let compiler: Promise<(schema: JsonSchema) => Validator> | undefined;

/**
 * Compiles a schema of any dialect, loading ajv on first use. Unknown formats and keywords are tolerated.
 * Compiling and checking can take any time, so the engine asks `tools/schema-checks.ts` instead.
 */
export async function validatorFor(schema: JsonSchema): Promise<Validator> {
  return (await loadCompiler())(schema);
}

/** A compiler that remembers recent schemas by their text. */
export function loadCompiler(): Promise<(schema: JsonSchema) => Validator> {
  compiler ??= loadAjv().then((newAjv) => {
    const fresh = () => ({
      plain: newAjv(false),
      filling: newAjv(true),
      validators: new Map<string, Validator>(),
      uses: 0,
      characters: 0,
      isBusy: false,
    });
    let kept = fresh();
    return (schema) => {
      const text = JSON.stringify(schema);
      const known = kept.validators.get(text);
      if (known) return known;
      // One that failed or was stopped in mid-work may be in any state.
      if (kept.isBusy || kept.uses >= MAX_COMPILED || kept.characters > MAX_COMPILED_CHARACTERS)
        kept = fresh();
      const converted = toDraft2020(schema);
      kept.uses++;
      kept.characters += text.length;
      kept.isBusy = true;
      const validator = compile(converted, kept);
      kept.isBusy = false;
      kept.validators.set(text, validator);
      return validator;
    };
  });
  return compiler;
}

function compile(schema: JsonSchema, { plain, filling }: Record<'plain' | 'filling', Compile>): Validator {
  const check = plain(schema);
  const errorsIn = (value: unknown) => {
    const errors = check(value) ? [] : (check.errors ?? []);
    // ajv would keep them until the next check.
    check.errors = null;
    return errors;
  };
  const problemsIn = (value: unknown) => errorsIn(value).slice(0, MAX_PROBLEMS).map(describe);
  if (!JSON.stringify(schema).includes('"default":')) return problemsIn;

  let fill: ValidateFunction | undefined;
  return (value) => {
    const given = keysWithin(value);
    fill ??= filling(schema);
    try {
      fill(value);
      fill.errors = null;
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
    return errorsIn(value).length === 0 ? [] : problems;
  };
}

/** The keys that each object within a value has now. */
export function keysWithin(value: unknown, found = new Map<object, Set<string>>()): Map<object, Set<string>> {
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

async function loadAjv(): Promise<(useDefaults: boolean) => Compile> {
  const [{ Ajv2020: Compiler }, { fullFormats }] = await Promise.all([
    import('ajv/dist/2020.js'),
    import('ajv-formats/dist/formats.js'),
  ]);
  return (useDefaults) => {
    let ajv: Ajv2020 | undefined;
    return (schema) => {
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
}

function describe({ instancePath, message, params }: ErrorObject): string {
  const where = pathOf(instancePath.split('/').slice(1)) || 'the value';
  const detail: unknown = params.additionalProperty ?? params.allowedValues;
  const said = `${where} ${message}${detail === undefined ? '' : ` (${JSON.stringify(detail)})`}`;
  return quotable(said, MAX_PROBLEM_LENGTH);
}
