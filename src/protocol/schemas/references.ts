import { isRecord } from '../validation.js';
import { isObject, type JsonSchema, nodeAt, stepsOf } from './walk.js';

/** Stands in for the address of a schema that has no `$id`. Nothing is ever fetched. */
const NO_ADDRESS = 'schema://root/';
/** A tool that takes a schema as an argument refers here. That argument is left to the tool to check. */
const META_SCHEMA = /^https?:\/\/json-schema\.org\//;
/** Their values are instances, in which an `id` names no schema. */
const LITERALS = ['const', 'default', 'enum', 'example', 'examples'];
/** An address is repeated for everything under it. */
const MAX_ADDRESS_LENGTH = 2_000;

/** Finds what the references of one schema point to: by pointer, anchor or `$id`. */
export class References {
  readonly #byAddress = new Map<string, unknown>();
  readonly #bases = new Map<unknown, string>();

  constructor(private readonly root: JsonSchema) {
    this.#byAddress.set(NO_ADDRESS, root);
    this.#index(root, NO_ADDRESS);
  }

  /** What `ref`, written in `node`, points to, if that is within the schema. */
  targetOf(ref: string, node: JsonSchema): unknown {
    const { address, fragment } = locate(ref, this.#bases.get(node) ?? NO_ADDRESS);
    if (fragment && !fragment.startsWith('/')) return this.#byAddress.get(`${address}#${fragment}`);
    const steps = stepsOf(fragment);
    // Generators give a definition an id, and still write the pointers inside it from the root.
    const fromRoot = ref.startsWith('#') ? nodeAt(this.root, steps) : undefined;
    const anything = META_SCHEMA.test(address) || undefined;
    return nodeAt(this.#byAddress.get(address), steps) ?? fromRoot ?? anything;
  }

  #index(node: unknown, outer: string, holdsNames = false): void {
    if (!isRecord(node) || this.#bases.has(node)) return;
    const base = isObject(node) && !holdsNames ? this.#note(node, outer) : outer;
    this.#bases.set(node, base);
    for (const [key, inner] of Object.entries(node)) {
      if (holdsNames) this.#index(inner, base);
      else if (!LITERALS.includes(key))
        this.#index(inner, base, /^(properties|\$defs|definitions)$/.test(key));
    }
  }

  /** Notes the names that a schema gives itself. @returns the address that references inside it start from. */
  #note(node: JsonSchema, outer: string): string {
    const id = node.$id ?? node.id;
    const { address, fragment } = locate(typeof id === 'string' ? id : '', outer);
    if (address.length > MAX_ADDRESS_LENGTH)
      throw new Error(`an $id is longer than ${MAX_ADDRESS_LENGTH} characters`);
    if (!this.#byAddress.has(address)) this.#byAddress.set(address, node);
    for (const anchor of [fragment, node.$anchor, node.$dynamicAnchor])
      if (anchor && typeof anchor === 'string') this.#byAddress.set(`${address}#${anchor}`, node);
    return address;
  }
}

function locate(ref: string, base: string): { address: string; fragment: string } {
  const [path = '', ...rest] = ref.split('#');
  const address = path && URL.canParse(path, base) ? new URL(path, base).href : path || base;
  const fragment = rest.join('#');
  try {
    return { address, fragment: decodeURIComponent(fragment) };
  } catch {
    return { address, fragment };
  }
}
