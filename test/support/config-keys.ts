import { z } from 'zod';
import { configSchema } from '../../src/config/config.js';

/** Every configuration key, with `<name>` for a key of the user's choosing, and its JSON Schema. */
export function configKeys() {
  const keys = [];
  const walk = (schema, path) => {
    const branches = [schema, ...(schema.anyOf ?? [])];
    const objects = branches.filter((branch) => branch.properties);
    const map = branches.find(
      (branch) => !branch.properties && branch.additionalProperties,
    )?.additionalProperties;
    const mapsToObjects = [map, ...(map?.anyOf ?? [])].some((branch) => branch?.properties);
    if (mapsToObjects) return walk(map, [...path, '<name>']);
    if (!schema.properties && path.at(-1) !== '<name>') keys.push({ key: path.join('.'), schema });
    for (const { properties } of objects) {
      for (const [name, inner] of Object.entries(properties)) walk(inner, [...path, name]);
    }
  };
  walk(z.toJSONSchema(configSchema, { io: 'input', unrepresentable: 'any' }), []);
  return keys;
}
