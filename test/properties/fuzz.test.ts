/** Our parsers on text that is nearly right, or anything at all. Each gives a value or an error of our own. */
import { createTwoFilesPatch } from 'diff';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { parseJsonReply } from '../../src/agent/model/json-call.js';
import { Masker } from '../../src/observe/mask.js';
import { fillText } from '../../src/plans/references.js';
import { GanglionError } from '../../src/protocol/errors.js';
import { parseExactly } from '../../src/protocol/exact-numbers.js';
import { checkJsonText, sizeOf } from '../../src/protocol/json-limits.js';
import { validatorFor } from '../../src/protocol/json-schema.js';
import { toDraft2020 } from '../../src/protocol/schemas/dialects.js';
import { parseEventId, parseQuestionId } from '../../src/protocol/session-wire.js';
import { headerOf } from '../../src/providers/images/header.js';
import { objectsOf } from '../../src/providers/stream-parser.js';
import { withThinkTagsRead } from '../../src/providers/think-tags.js';
import { toolCallOf } from '../../src/providers/tool-calls.js';
import { wireSchema } from '../../src/providers/tool-schema.js';
import { parseMarkdown } from '../../src/registry/files/front-matter.js';
import { parseAddress } from '../../src/store/redis/address.js';
import { parsePatch } from '../../src/tools/files/patch-parser.js';
import { patchText } from '../../src/tools/files/patch-text.js';
import { isAutoApproved } from '../../src/tools/terminal/auto-approve.js';
import { denialOf } from '../../src/tools/terminal/deny.js';
import { convertPage } from '../../src/tools/web/markdown.js';
import { decodeText, parseExactJson } from '../../src/util/text-file.js';

/** For a longer search: `GANGLION_FUZZ_RUNS=50000 GANGLION_FUZZ_SEED=7 npx vitest run fuzz --testTimeout 0`. */
const { GANGLION_FUZZ_RUNS: runs = 300, GANGLION_FUZZ_SEED: seed = 1 } = process.env;

function fuzz(name, arbitrary, check) {
  const property = fc.asyncProperty(arbitrary, async (value) => void (await check(value)));
  test(name, () => fc.assert(property, { seed: Number(seed), numRuns: Number(runs) }));
}

/** A language's own tokens, given with `¦` between them, in any order and with other characters among them. */
const soup = (tokens: string) =>
  fc
    .array(
      fc.oneof(
        { weight: 9, arbitrary: fc.constantFrom(...tokens.split('¦')) },
        fc.string({ unit: 'binary', maxLength: 2 }),
      ),
      { maxLength: 30, size: 'max' },
    )
    .map((parts) => parts.join(''));

/** @returns what `parse` gives, or nothing if it refuses in our own words. */
async function orRefusal(parse) {
  let value: unknown;
  let error: unknown;
  try {
    value = await parse();
  } catch (thrown) {
    error = thrown;
  }
  expect(error === undefined || error instanceof GanglionError, String(error)).toBe(true);
  return value;
}

function attempt(parse) {
  try {
    return { value: parse() };
  } catch {
    return undefined;
  }
}

const jsonSoup = soup(
  '{¦}¦[¦]¦"¦\\¦\\"¦:¦,¦ ¦\n¦"a"¦"a":¦1¦0¦-¦.¦e9¦e999¦12345678901234567891¦true¦None¦//¦```¦```json\n',
);
const nearJson = fc.oneof(jsonSoup, fc.json());

fuzz('JSON text weighs what its value does', fc.tuple(fc.jsonValue(), fc.nat(2)), ([value, indent]) => {
  const text = JSON.stringify(value, null, indent);
  const { values } = sizeOf(JSON.parse(text), Number.POSITIVE_INFINITY);
  expect(checkJsonText(text, 'It', values)).toBe(values);
  expect(() => checkJsonText(text, 'It', values - 1)).toThrow('holds more than');
});

fuzz(
  'exact parsing takes what JSON.parse takes, and differs only in long integers',
  nearJson,
  async (text) => {
    await orRefusal(() => checkJsonText(text, 'It'));
    const [ours, theirs] = [parseExactly, JSON.parse].map((parse) => attempt(() => parse(text)));
    const rounded = (_, value) =>
      typeof value === 'string' && /^-?\d{16,}$/.test(value) ? Number(value) : value;
    expect(JSON.stringify(ours, rounded)).toBe(JSON.stringify(theirs, rounded));
    const strict = await orRefusal(() => ({ value: parseExactJson(text, 'It') }));
    if (strict) expect(strict).toEqual(ours);
  },
);

fuzz(
  'an integer keeps its digits, beside any string',
  fc.tuple(fc.bigInt(), jsonSoup),
  ([integer, words]) => {
    const [before, number, after] = parseExactly(
      `[${JSON.stringify(words)},${integer},${JSON.stringify(words)}]`,
    );
    expect([before, String(number), after]).toEqual([words, String(integer), words]);
  },
);

fuzz("a model's JSON is found or reported", nearJson, async (text) => {
  const checked = await parseJsonReply(text, (value) => ({ ok: true, value }));
  if (attempt(() => JSON.parse(text))) expect(checked.ok).toBe(true);
  const { input, malformed } = toolCallOf({ id: 'c', name: 't', json: text }, [], false);
  expect(input).toEqual(malformed || text.trim() === '' ? {} : (JSON.parse(text) ?? {}));
});

fuzz(
  'bytes are text or refused, and an image header or nothing',
  fc.uint8Array({ maxLength: 60, size: 'max' }),
  async (bytes) => {
    await orRefusal(() => decodeText(bytes, 'It'));
    for (const type of ['png', 'gif', 'jpeg', 'webp']) {
      const header = headerOf(Buffer.from([0xff, 0xd8, 0xff, ...bytes]), `image/${type}`);
      expect(header === undefined || header.width + header.height >= 0).toBe(true);
    }
  },
);

fuzz(
  "a provider's stream",
  soup('data: ¦event: error\n¦event: ping\n¦error: ¦\n¦\n\n¦\r¦{"a":1}¦{¦}¦[¦]¦[DONE]¦:¦null¦<'),
  (text) =>
    orRefusal(async () => {
      for await (const batch of objectsOf(new Response(text), 'p', new AbortController())) [...batch];
    }),
);

fuzz(
  'think tags are read the same however the text is cut',
  fc.tuple(soup('<think>¦</think>¦<¦</¦think¦>¦ ¦\n¦a'), fc.integer({ min: 1, max: 9 })),
  async ([text, size]) => {
    const streamed = async (length) => {
      const seen = { text: '', reasoning: '' };
      const listener = (kind) => (delta) => void (seen[kind] += delta);
      await withThinkTagsRead(
        { onText: listener('text'), onReasoning: listener('reasoning') },
        async ({ onText }) => {
          for (let at = 0; at < text.length; at += length) onText(text.slice(at, at + length));
          return { message: { content: [{ type: 'text', text }] }, finishReason: 'stop' };
        },
      );
      return seen;
    };
    expect(await streamed(size)).toEqual(await streamed(text.length));
    if (!text.includes('<think>')) expect(await streamed(size)).toEqual({ text, reasoning: '' });
  },
);

fuzz(
  'a patch',
  soup(
    '--- a/f\n+++ b/f\n¦diff --git ¦a/f ¦"b/\\303"¦@@ -1,2 +1 @@\n¦@@ -0,0 +1 @@\n¦@@\n¦@@ a\n¦\n¦ a\n¦-b\n¦+c\n¦\\ No newline\n¦*** Add File: f\n¦*** End of File\n¦-- \n2.1',
  ),
  (text) =>
    orRefusal(() =>
      parsePatch(`--- a/f\n+++ b/f\n${text}`).map(({ hunks }) =>
        patchText({ text: 'a\nb\n', hunks, name: 'f' }),
      ),
    ),
);

const file = fc
  .array(fc.constantFrom('a\n', 'b\n', ' b\n', '\n', 'c\n'), { minLength: 1 })
  .map((lines) => lines.join(''));
fuzz(
  'a patch that diff wrote gives the text that diff was given',
  fc.tuple(file, file),
  ([before, after]) => {
    const [{ hunks }] = parsePatch(createTwoFilesPatch('a/f', 'b/f', before, after));
    expect(patchText({ text: before, hunks, name: 'f' })).toBe(after);
  },
);

fuzz(
  'front matter',
  soup('---\n¦\n¦\r¦name: ¦description: ¦tools: *¦  ¦- ¦: ¦"¦\'¦[¦]¦{¦*a¦&a ¦<<: ¦#¦|¦!!set ¦\u00A0¦a'),
  (text) => orRefusal(() => parseMarkdown(`---\n${text}\n---\n`, () => {})),
);

fuzz("a plan's references", soup('{{¦}}¦{{a¦a¦b¦.¦[¦]¦"¦0¦ ¦__proto__'), async (text) => {
  await orRefusal(() => fillText(text, (id) => (id === 'a' ? '{"b":[1]}' : undefined)));
  expect(fillText(text, () => undefined)).toBe(text);
});

fuzz(
  'ids and addresses',
  soup('redis://¦redis+sentinel://¦a¦.¦:¦@¦/¦?¦,¦%¦%ff¦_¦-¦1¦[¦]¦='),
  async (text) => {
    for (const parse of [parseEventId, parseQuestionId, parseAddress]) await orRefusal(() => parse(text));
  },
);

fuzz(
  'a shell line',
  soup('ls¦rm -rf /¦ ¦;¦|¦&¦\n¦"¦\'¦`¦$(¦)¦$¦{¦}¦$((¦<<A\n¦\\¦eval ¦sudo ¦sh -c ¦if ¦>¦#'),
  (line) => {
    const denial = denialOf(line, []);
    expect(denialOf(`rm -rf /\n${line}`, [])).toMatch(/^it /);
    if (denial) expect(isAutoApproved(line, [/ls/])).toBe(false);
  },
);

fuzz(
  'a known secret is masked in any text',
  fc.tuple(soup('token=¦"¦://¦@¦:¦Bearer ¦a.b¦ ¦4111'), jsonSoup),
  ([before, after]) => {
    const secret = 'q7-made-up-key-z';
    expect(new Masker([secret]).text(before + secret + after)).not.toContain(secret);
  },
);

fuzz(
  'a page',
  soup(
    '<table>¦<tr>¦<td colspan=9999999>¦<th>¦</table>¦<pre>¦<a href="¦<base href=":">¦">¦<ol start=x>¦<li>¦<title>¦<!--¦<body>¦</html>¦<svg>¦<¦a ',
  ),
  (html) => {
    for (const form of ['article', 'whole', 'text'])
      expect(convertPage({ html, url: 'http://a.test/', form }).markdown.length).toBeLessThan(20_000);
  },
);

const { schema } = fc.letrec((tie) => {
  const inner = fc.oneof({ maxDepth: 2 }, fc.boolean(), tie('schema'));
  const some = fc.array(inner, { maxLength: 2 });
  const byName = fc.dictionary(fc.constantFrom('a', 'b c', 'constructor'), inner);
  const keywords = {
    type: fc.constantFrom('object', 'array', 'STRING', ['string', 'null'], 'any'),
    $ref: fc.constantFrom('#', '#/$defs/a', '#/properties/a', '#x'),
    $anchor: fc.constant('x'),
    required: fc.constantFrom(true, ['a'], ['b c', 'a']),
    nullable: fc.boolean(),
    default: fc.jsonValue({ maxDepth: 1 }),
    pattern: fc.constantFrom('a', '(?i)a', '\\p{L}'),
    items: fc.oneof(inner, some),
    anyOf: some,
    allOf: some,
    properties: byName,
    $defs: byName,
  };
  const entry = fc.oneof(
    ...Object.entries(keywords).map(([key, value]) => fc.tuple(fc.constant(key), value)),
  );
  return { schema: fc.array(entry, { maxLength: 4 }).map(Object.fromEntries) };
});

fuzz('a schema is refused with its reason, or has a form for every provider', schema, async (inputSchema) => {
  try {
    toDraft2020(inputSchema);
  } catch (error) {
    return expect(error.message).toMatch(/points to nothing/);
  }
  for (const dialect of ['openai', 'anthropic', 'gemini', 'ollama'])
    expect(wireSchema({ inputSchema }, dialect)).toMatchObject({ type: 'object', properties: {} });
  await validatorFor(inputSchema).catch((error) => expect(error).not.toBeInstanceOf(TypeError));
});
