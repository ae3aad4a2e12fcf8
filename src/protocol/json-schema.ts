import type { Ajv, ErrorObject } from 'ajv';

/** A JSON Schema, draft-07 or 2020-12. */
export type JsonSchema = Record<string, unknown>;

/** Returns what is wrong with a value; nothing when it fits. Fills in the schema's defaults. */
export type Validator = (value: unknown) => string[];

const MAX_PROBLEMS = 10;
/** ajv keeps all that it ever compiled, so an instance is replaced after this many schemas. */
const SCHEMAS_PER_COMPILER = 500;

type Dialect = 'draft-07' | '2020-12';

const validators = new WeakMap<JsonSchema, Promise<Validator>>();
const compilers = new Map<Dialect, { ajv: Promise<Ajv>; uses: number }>();

/** Compiles a schema once, loading ajv on first use. Unknown formats and keywords are tolerated. */
export function validatorFor(schema: JsonSchema): Promise<Validator> {
  let validator = validators.get(schema);
  if (!validator) {
    validator = compile(schema);
    validators.set(schema, validator);
  }
  return validator;
}

async function compile({ $schema, $async: _, ...schema }: JsonSchema): Promise<Validator> {
  const declaresOldDraft = typeof $schema === 'string' && /draft-0\d/.test($schema);
  const compileAs = async (dialect: Dialect) => (await compiler(dialect)).compile(schema);
  const validate = await compileAs(declaresOldDraft ? 'draft-07' : '2020-12').catch((error: unknown) => {
    // With no `$schema`, draft-07 shows only by what 2020-12 refuses, such as a list under `items`.
    if ($schema !== undefined) throw error;
    return compileAs('draft-07');
  });
  return (value) => (validate(value) ? [] : (validate.errors ?? []).slice(0, MAX_PROBLEMS).map(describe));
}

function compiler(dialect: Dialect): Promise<Ajv> {
  let current = compilers.get(dialect);
  if (!current || current.uses >= SCHEMAS_PER_COMPILER) {
    current = { ajv: loadAjv(dialect), uses: 0 };
    compilers.set(dialect, current);
  }
  current.uses++;
  return current.ajv;
}

async function loadAjv(dialect: Dialect): Promise<Ajv> {
  const [Compiler, formats] = await Promise.all([
    dialect === 'draft-07'
      ? import('ajv').then((m) => m.Ajv)
      : import('ajv/dist/2020.js').then((m) => m.Ajv2020),
    import('ajv-formats/dist/formats.js'),
  ]);
  return new Compiler({
    strict: false,
    logger: false,
    allErrors: true,
    useDefaults: true,
    addUsedSchema: false,
    validateSchema: false,
    formats: formats.fullFormats,
  });
}

function describe({ instancePath, message, params }: ErrorObject): string {
  const where = instancePath.slice(1).replaceAll('/', '.') || 'the value';
  const detail: unknown = params.additionalProperty ?? params.allowedValues;
  return `${where} ${message}${detail === undefined ? '' : ` (${JSON.stringify(detail)})`}`;
}
