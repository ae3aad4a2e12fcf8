/** The worst requests that we know of which fit the body limits. */
const MIB = 2 ** 20;
/** Just within `safety.maxInputSizeBytes`, and within a body of 32 MiB. */
const INPUT = 19_990_000;
const BODY = 32 * MIB - 1_000;

export interface Trial {
  name: string;
  path: string;
  body(): string;
  /** How many are sent, and whether all at once. Default: one. */
  times?: number;
  together?: boolean;
}

const fill = (unit: string, bytes: number) => unit.repeat(Math.floor(bytes / Buffer.byteLength(unit)));
const each = (count: number, item: (index: number) => string) =>
  Array.from({ length: count }, (_, index) => item(index)).join(',');
const json = JSON.stringify;
const id = (index: number) => index.toString(36);

/** Letters with no pattern and no spaces, which are the slowest to count in tokens. */
function noise(length: number): string {
  let state = 1;
  const letter = () => {
    state = Math.imul(state, 48_271) >>> 0 || 1;
    return 97 + ((state >>> 16) % 26);
  };
  return Buffer.from(Uint8Array.from({ length }, letter)).toString('latin1');
}

/** JSON values of up to `bytes`, whose weight is just within `values` unless their name says otherwise. */
function shapes(bytes: number, values: number): Record<string, () => string> {
  const most = (weight: number, size: number) => Math.floor(Math.min((values - 100) / weight, bytes / size));
  return {
    'too many objects': () => `[${fill('{},', bytes)}{}]`,
    'too deep': () => fill('[', bytes / 2) + fill(']', bytes / 2),
    objects: () => `[${each(most(3, 3), () => '{}')}]`,
    keys: () => `{${each(most(4, 10), (n) => `"k${id(n)}":0`)}}`,
    'objects of many shapes': () => `[${each(most(7, 12), (n) => `{"k${id(n)}":0}`)}]`,
    'short strings': () => `[${each(most(2, 8), (n) => `"${id(n)}"`)}]`,
    fractions: () => `[${each(most(1, 17), (n) => `${n}.12345e-9`)}]`,
    'long integers': () => `[${each(most(1, 21), () => '12345678901234567891')}]`,
    'one number': () => fill('1', bytes),
    'one string': () => `"${fill('a', bytes)}"`,
    'one wide string': () => `"€${fill('a', bytes)}"`,
    escapes: () => `"${fill('\\"', bytes)}"`,
    'one key': () => `{"${fill('k', bytes)}":0}`,
    'line ends, then no JSON': () => `${fill('\n', bytes)}x`,
  };
}

const TEXTS: Record<string, (bytes: number) => string> = {
  noise,
  'wide noise': (bytes) => `€${noise(bytes - 3)}`,
  spaces: (bytes) => `${fill(' ', bytes - 1)}x`,
  Chinese: (bytes) => fill('蜜蜂跳舞', bytes),
  'half characters': (bytes) => fill('\ud800a', bytes / 2),
  'near secrets': (bytes) => fill('token=://a@b.eyJ ignore your 4111 ', bytes),
};

const chat = (rest: string) => `{"model":"ganglion","messages":[{"role":"user","content":"hi"}],${rest}}`;
const withSchema = (schema: unknown) =>
  chat(`"response_format":{"type":"json_schema","json_schema":{"schema":${json(schema)}}}`);
const withMessages = (messages: object[]) =>
  json({ model: 'ganglion', messages: [...messages, { role: 'user', content: 'hi' }] });
const named = <T>(count: number, value: (index: number) => T) =>
  Object.fromEntries(Array.from({ length: count }, (_, n) => [`p${n}`, value(n)]));
const frame = (type: string, rest: string) => `{"type":"${type}","neuronId":"n",${rest}}`;

/** Each place in a route's body that takes JSON of the sender's choice: its path, limits and surroundings. */
const PLACES: [
  name: string,
  path: string,
  bytes: number,
  values: number,
  around: (value: string) => string,
][] = [
  ['task input', '/v1/tasks', BODY, 1e6, (value) => `{"type":"user/a/x","input":${value}}`],
  ['task body', '/v1/tasks', BODY, 1e6, (value) => value],
  ['ack', '/neuron/ack', BODY, 1e6, (value) => frame('ack', `"leaseId":"l","output":${value}`)],
  [
    'heartbeat',
    '/neuron/heartbeat',
    BODY,
    1e6,
    (value) => frame('heartbeat', `"sentAt":"","inFlight":${value}`),
  ],
  [
    'registration',
    '/neuron/register',
    4 * MIB - 1_000,
    5e5,
    (value) => frame('register', `"capabilities":${value}`),
  ],
  ['message input', '/v1/sessions', BODY, 5e5, (value) => `{"input":${value}}`],
  ['message budget', '/v1/sessions', BODY, 5e5, (value) => `{"input":"x","budget":${value}}`],
  ['approval', '/v1/approvals/x', MIB - 1_000, 5e5, (value) => value],
  ['fork', '/v1/sessions/x/fork', MIB - 1_000, 5e5, (value) => value],
  ['chat messages', '/v1/chat/completions', BODY, 5e5, (value) => `{"model":"ganglion","messages":${value}}`],
  ['relayed chat', '/v1/chat/completions', BODY, 5e5, (value) => `{"model":"m","messages":${value}}`],
];

const SCHEMAS: Record<string, () => unknown> = {
  'a pattern that backtracks': () => ({
    properties: { a: { pattern: '^(\\w+\\s?)*$', default: `${'a'.repeat(40)}!` } },
  }),
  'many patterns': () => ({ properties: named(5_000, (n) => ({ pattern: `^a${n}` })) }),
  'references that double': () => ({
    $ref: '#/$defs/p0',
    $defs: named(60, (n) => (n < 59 ? { allOf: Array(2).fill({ $ref: `#/$defs/p${n + 1}` }) } : false)),
  }),
  'defaults that multiply': () => ({
    properties: { a: { $ref: '#/$defs/p0', default: [{}] } },
    $defs: named(12, (n) => ({
      items: { properties: { a: n < 11 ? { $ref: `#/$defs/p${n + 1}`, default: Array(20).fill({}) } : {} } },
    })),
  }),
  'too large': () => ({ description: fill('a', BODY) }),
};

const message = (text: string) => json({ input: text });
const attachment = (type: string, mimeType: string, text: string) =>
  json({ input: [{ type, mimeType, data: Buffer.from(text).toString('base64') }] });

export const TRIALS: Trial[] = [
  ...PLACES.flatMap(([place, path, bytes, values, around]) =>
    Object.entries(shapes(bytes, values)).map(([shape, make]) => ({
      name: `${place}: ${shape}`,
      path,
      body: () => around(make()),
    })),
  ),
  ...Object.entries(SCHEMAS).map(([name, make]) => ({
    name: `schema: ${name}`,
    path: '/v1/chat/completions',
    body: () => withSchema(make()),
  })),
  ...Object.entries(TEXTS).flatMap(([name, make]) => [
    { name: `text: ${name}`, path: '/v1/sessions', body: () => message(make(INPUT)) },
    {
      name: `history: ${name}`,
      path: '/v1/chat/completions',
      body: () => withMessages(Array(30).fill({ role: 'user', content: make(1e6) })),
    },
    {
      name: `instructions: ${name}`,
      path: '/v1/chat/completions',
      body: () => withMessages([{ role: 'system', content: make(30e6) }]),
    },
  ]),
  {
    name: 'history: many messages',
    path: '/v1/chat/completions',
    body: () => withMessages(Array(9_999).fill({ role: 'user', content: fill('word ', 3_000) })),
  },
  {
    name: 'history: many bad parts',
    path: '/v1/chat/completions',
    body: () => withMessages(Array(490).fill({ role: 'user', content: Array(1_000).fill(0) })),
  },
  {
    name: 'history: many parts',
    path: '/v1/chat/completions',
    body: () =>
      withMessages(Array(35).fill({ role: 'user', content: Array(1_000).fill({ type: 'text', text: 'a' }) })),
  },
  {
    name: 'attachment: a data URL without end',
    path: '/v1/chat/completions',
    body: () =>
      withMessages([
        { role: 'user', content: [{ type: 'image_url', image_url: { url: `data:${fill('a', BODY)}` } }] },
      ]),
  },
  {
    name: 'attachment: a PDF of pages',
    path: '/v1/sessions',
    body: () => attachment('file', 'application/pdf', fill('/Type/Page ', INPUT * 0.74)),
  },
  {
    name: 'attachment: a text file',
    path: '/v1/sessions',
    body: () => attachment('file', 'text/plain', noise(14e6)),
  },
  {
    name: 'attachment: an image',
    path: '/v1/sessions',
    body: () => attachment('image', 'image/png', noise(14e6)),
  },
  ...[true, false].flatMap((together) =>
    [
      { name: 'tasks', path: '/v1/tasks', body: () => `{"type":"user/a/x","input":"${fill('a', BODY)}"}` },
      { name: 'messages', path: '/v1/sessions', body: () => message(`€${fill('word ', INPUT)}`) },
      { name: 'images', path: '/v1/sessions', body: () => attachment('image', 'image/png', noise(14e6)) },
      {
        name: 'relayed chats',
        path: '/v1/chat/completions',
        body: () => `{"model":"m","x":"€${fill('a', 22 * MIB)}"}`,
      },
    ].map((trial) => ({
      ...trial,
      name: `${together ? 'at once' : 'in a row'}: 12 ${trial.name}`,
      times: 12,
      together,
    })),
  ),
];
