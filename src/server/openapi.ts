import { STATUS_CODES } from 'node:http';
import { z } from 'zod';
import type { ProviderPlugin } from '../config/plugin.js';
import { errorInfoSchema } from '../protocol/errors.js';
import { BUILT_IN_PLUGINS, pluginFor } from '../providers/plugins.js';
import { manifest } from '../util/own-package.js';
import type { RouteDescription } from './route.js';

const SCHEMAS = '#/components/schemas';
const JSON_TYPE = 'application/json';

const SECURITY_SCHEMES = {
  bearer: { type: 'http', scheme: 'bearer', bearerFormat: 'JWT' },
  anthropicKey: { type: 'apiKey', in: 'header', name: 'x-api-key' },
  geminiKey: { type: 'apiKey', in: 'header', name: 'x-goog-api-key' },
  queryKey: { type: 'apiKey', in: 'query', name: 'key' },
};

/** Inputs are described even for responses, since an output schema would forbid fields that are added later. */
const jsonSchemaOf = (schema: z.ZodType) => {
  const { $schema: _, ...described } = z.toJSONSchema(schema, { io: 'input', unrepresentable: 'any' });
  return described;
};

/** The named schemas of a document. */
class Components {
  readonly schemas: Record<string, unknown> = {};

  /** A recursive schema refers to its own root, which in the document is its place among the components. */
  add(name: string, schema: z.ZodType): { schema: { $ref: string } } {
    const $ref = `${SCHEMAS}/${name}`;
    this.schemas[name] = JSON.parse(JSON.stringify(jsonSchemaOf(schema)), (key, value: unknown) =>
      key === '$ref' && typeof value === 'string' ? value.replace(/^#/, $ref) : value,
    );
    return { schema: { $ref } };
  }
}

/** The OpenAPI 3.1 document of `routes`, and of the provider routes with the operator's `plugins`. */
export function describeApi(routes: RouteDescription[], plugins: ProviderPlugin[]): Record<string, unknown> {
  const { version } = manifest();
  const components = new Components();
  const refusal = {
    description: 'The request was refused or failed. 429 and 503 come with Retry-After.',
    content: { [JSON_TYPE]: components.add('Error', z.object({ error: errorInfoSchema })) },
  };
  const paths: Record<string, Record<string, unknown>> = {};
  const add = (method: string, path: string, operation: (id: string) => object) => {
    const operationId = idOf(method, path);
    paths[path] = { ...paths[path], [method.toLowerCase()]: { operationId, ...operation(operationId) } };
  };
  for (const route of routes)
    add(route.method, route.url.replace(/:(\w+)/g, '{$1}'), (id) => operationOf(route, id, components));
  for (const { method, path, names } of providerEndpoints(plugins))
    add(method, path, () => providerOperation(method, path, names));
  return {
    openapi: '3.1.0',
    info: { title: 'Ganglion', version },
    // Relative to the document, so that it holds under any prefix and behind any proxy.
    servers: [{ url: '.' }],
    paths,
    components: { schemas: components.schemas, responses: { refusal }, securitySchemes: SECURITY_SCHEMES },
  };
}

function operationOf(route: RouteDescription, id: string, components: Components): object {
  const { summary, use, body, response, events, statuses = [200], mediaType = JSON_TYPE } = route;
  const answer = response && { [mediaType]: components.add(`${id}Response`, response) };
  const stream = events && {
    'text/event-stream': {
      schema: { type: 'string' },
      'x-event-data': components.add(`${id}Event`, events).schema,
    },
  };
  const responses = [...new Set(stream ? [200, ...statuses] : statuses)].map((status) => [
    status,
    {
      description: STATUS_CODES[status],
      content: { ...(statuses.includes(status) && answer), ...(status === 200 && stream) },
    },
  ]);
  return {
    summary,
    tags: [use ?? 'operations'],
    ...(use && { description: `Needs a token with the use "${use}".` }),
    security: use ? [{ bearer: [use] }] : [],
    parameters: [
      ...parametersOf('path', route.params),
      ...parametersOf('query', route.query),
      ...parametersOf('header', route.headers),
    ],
    ...(body && {
      requestBody: {
        required: !body.safeParse({}).success,
        content: { [JSON_TYPE]: components.add(`${id}Body`, body) },
      },
    }),
    responses: { ...Object.fromEntries(responses), default: { $ref: '#/components/responses/refusal' } },
  };
}

function parametersOf(place: 'path' | 'query' | 'header', group: z.ZodType | undefined): object[] {
  if (!group) return [];
  const { properties = {}, required = [] } = jsonSchemaOf(group);
  return Object.entries(properties).map(([name, schema]) => ({
    name,
    in: place,
    required: place === 'path' || required.includes(name),
    schema,
  }));
}

/** Each method and path that a plugin serves, with the protocols that share it. */
function providerEndpoints(own: ProviderPlugin[]) {
  const endpoints = new Map<string, { method: string; path: string; names: string[] }>();
  for (const plugin of new Set([...own, ...BUILT_IN_PLUGINS])) {
    if (pluginFor(plugin.family, own) !== plugin) continue;
    for (const { method, paths, name } of plugin.protocols) {
      for (const path of paths) {
        const names = [...(endpoints.get(method + path)?.names ?? []), name];
        endpoints.set(method + path, { method, path, names });
      }
    }
  }
  return endpoints.values();
}

/** These bodies are the providers' to define, and pass through unread. */
function providerOperation(method: string, path: string, names: string[]): object {
  const content = { [JSON_TYPE]: { schema: { type: 'object' } } };
  return {
    summary: `Speaks ${names.join(' or ')}`,
    description: 'Takes and gives what the provider\'s own API does. Needs a token with the use "providers".',
    tags: ['providers'],
    security: Object.keys(SECURITY_SCHEMES).map((scheme) => ({ [scheme]: ['providers'] })),
    parameters: path.includes('{model}') ? parametersOf('path', z.object({ model: z.string() })) : [],
    ...(method === 'POST' && { requestBody: { required: true, content } }),
    responses: {
      200: { description: "The provider's answer, or its stream if the request asks for one.", content },
      default: { description: "An error, in the provider's form.", content },
    },
  };
}

/** `GET /v1/tasks/{id}` is `getV1TasksById`. */
function idOf(method: string, path: string): string {
  const words = path.replaceAll('{', 'by-').match(/[a-z\d]+/gi) ?? [];
  return method.toLowerCase() + words.map((word) => word.charAt(0).toUpperCase() + word.slice(1)).join('');
}
