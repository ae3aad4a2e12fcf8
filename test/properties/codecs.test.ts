import { closeSync, openSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { isDeepStrictEqual } from 'node:util';
import { createTwoFilesPatch } from 'diff';
import fc from 'fast-check';
import { arbitraries } from 'ganglion/testing';
import { DOMParser } from 'linkedom';
import { expect, test } from 'vitest';
import { stringify } from 'yaml';
import { Reassembler, split } from '../../src/bus/parts.js';
import { writeJUnit } from '../../src/harness/junit.js';
import { fillText, fillValue } from '../../src/plans/references.js';
import { eventIdOf, parseEventId, parseQuestionId, questionIdOf } from '../../src/protocol/session-wire.js';
import { objectsOf } from '../../src/providers/stream-parser.js';
import { parseMarkdown } from '../../src/registry/files/front-matter.js';
import { fileNameFor } from '../../src/store/local/files.js';
import { linesBackward, linesForward } from '../../src/store/local/lines.js';
import { parseAddress } from '../../src/store/redis/address.js';
import { recordOf, recordSchema } from '../../src/store/vectors/records.js';
import { decode, encode } from '../../src/tools/files/encoding.js';
import { toLf, withLineEndsOf } from '../../src/tools/files/line-ends.js';
import { parsePatch } from '../../src/tools/files/patch-parser.js';
import { isAutoApproved } from '../../src/tools/terminal/auto-approve.js';
import { decodeText } from '../../src/util/text-file.js';
import { scratchFolder } from '../support/folders.js';

const { id, jsonObject } = arbitraries(fc);
const text = fc.string({ unit: 'grapheme' });
const lineEnd = fc.constantFrom('\n', '\r\n');

/** A test that `check` holds for all generated values. */
function holds(name, ...args) {
  const check = args.pop();
  const property = fc.asyncProperty(...args, async (...values) => void (await check(...values)));
  test(name, () => fc.assert(property, { seed: 1, numRuns: 200 }));
}

function cutAt(bytes, cuts) {
  const edges = [0, ...cuts.map((cut) => cut % (bytes.length + 1)).sort((a, b) => a - b), bytes.length];
  return edges.slice(1).map((end, at) => bytes.subarray(edges[at], end));
}

holds(
  'a stream gives the same events however it is cut',
  fc.array(jsonObject(), { minLength: 1 }),
  text,
  lineEnd,
  fc.array(fc.nat()),
  async (objects, words, end, cuts) => {
    const events = objects.map((object) => ({ object, words }));
    const body = events.map((event) => `: comment${end}data: ${JSON.stringify(event)}${end}${end}`).join('');
    const read = [];
    const response = new Response(ReadableStream.from(cutAt(Buffer.from(body), cuts)));
    for await (const batch of objectsOf(response, 'p', new AbortController())) read.push(...batch);
    expect(JSON.stringify(read)).toBe(JSON.stringify(events));
  },
);

holds(
  'a message in parts comes whole, or with a part lost not at all',
  fc.uint8Array({ minLength: 400, maxLength: 2_000 }),
  fc.integer({ min: 129, max: 399 }),
  fc.option(fc.nat()),
  (bytes, maxPayload, lost) => {
    const parts = split(bytes, maxPayload);
    expect(Math.max(...parts.map(({ data, header }) => data.length + header.length))).toBeLessThan(
      maxPayload,
    );
    if (lost !== null) parts.splice(lost % parts.length, 1);
    const reassembler = new Reassembler();
    const messages = parts.flatMap(({ header, data }) => reassembler.add('s', header, data) ?? []);
    expect(messages).toEqual(lost === null ? [Buffer.from(bytes)] : []);
  },
);

holds(
  'the ids of questions and events say what they were made of',
  id(),
  id(),
  id(),
  fc.nat(),
  (sessionId, runId, key, seq) => {
    expect(parseQuestionId(questionIdOf(sessionId, runId, key))).toEqual({ sessionId, runId, key });
    const item = { requestId: runId, attempt: 'a-1', seq };
    expect(parseEventId(eventIdOf({ ...item, chunk: { type: 'delta' } }))).toEqual(item);
  },
);

holds('different ids have safe file names that differ in more than case', fc.uniqueArray(id()), (ids) => {
  const names = ids.map(fileNameFor);
  for (const name of names) expect(name).toMatch(/^[a-z0-9_-]{1,100}$/);
  expect(new Set(names).size).toBe(ids.length);
});

holds(
  'a file has the same lines from either end',
  fc.array(fc.oneof(fc.nat(3), fc.integer({ min: 8_189, max: 8_194 }), fc.nat(20_000)), { maxLength: 6 }),
  (lengths) => {
    const content = lengths.map((length, at) => String(at).repeat(length)).join('\n');
    const path = join(scratchFolder(), 'lines');
    writeFileSync(path, content);
    const fd = openSync(path, 'r');
    const joined = (lines) => lines.map(({ bytes, ended }) => `${bytes}${ended ? '\n' : ''}`).join('');
    const [forward, backward] = [linesForward, linesBackward].map((read) => [...read(fd, content.length)]);
    closeSync(fd);
    expect(joined(forward)).toBe(content);
    expect(isDeepStrictEqual(backward.reverse(), forward)).toBe(true);
  },
);

holds('a stored vector keeps every bit', fc.float32Array({ minLength: 1 }), id(), (vector, name) => {
  const entry = { id: name, vector, payload: name };
  expect(recordSchema.parse(JSON.parse(JSON.stringify(recordOf(entry))))).toEqual(entry);
});

holds(
  'text reads the same in UTF-8 and UTF-16, with or without a mark',
  text,
  fc.constantFrom('', '\uFEFF'),
  (rest, mark) => {
    const little = Buffer.from(`${mark}#${rest}`, 'utf16le');
    for (const bytes of [Buffer.from(`${mark}#${rest}`), little, Buffer.from(little).swap16()])
      expect(decodeText(bytes, 'file')).toBe(`#${rest}`);
  },
);

holds(
  'whatever a file tool reads as text, it writes back byte for byte',
  fc.oneof(
    fc.uint8Array(),
    fc
      .tuple(fc.constantFrom('', '\uFEFF'), text, fc.constantFrom('utf8', 'utf16le'))
      .map(([mark, rest, encoding]) => Buffer.from(mark + rest, encoding)),
  ),
  (given) => {
    const decoded = decode(Buffer.from(given));
    fc.pre(decoded !== undefined);
    expect(encode(decoded, 'file')).toEqual(Buffer.from(given));
  },
);

const line = fc.constantFrom(
  '',
  'a',
  'b',
  ' c',
  '-- x',
  '++ y',
  '@@ -1 +1 @@',
  '--- a/z',
  'diff --git a/z b/z',
  'é',
);
const lines = fc.array(line, { minLength: 1, maxLength: 12 });

holds(
  'an edit changes no line end that it need not',
  fc.array(fc.tuple(line, lineEnd)),
  lines,
  (rows, edited) => {
    const original = rows.flat().join('');
    expect(withLineEndsOf(original, toLf(original))).toBe(original);
    expect(toLf(withLineEndsOf(original, edited.join('\n')))).toBe(edited.join('\n'));
  },
);

holds(
  'a diff is read as it was written, also where its lines look like headers',
  lines,
  lines,
  (before, after) => {
    const [old, fresh] = [before, after].map((each) => `${each.join('\n')}\n`);
    fc.pre(old !== fresh);
    const [{ from, to, hunks }, ...others] = parsePatch(
      createTwoFilesPatch('a/f', 'b/f', old, fresh, '', '', { context: 1 }),
    );
    const result = [...before];
    for (const hunk of hunks.toReversed()) {
      const without = (mark) => hunk.lines.filter((each) => each[0] !== mark).map((each) => each.slice(1));
      expect(result.splice(hunk.start, without('+').length, ...without('-'))).toEqual(without('+'));
    }
    expect([from, to, others, result]).toEqual(['f', 'f', [], after]);
  },
);

holds(
  'front matter gives back its fields under any line ends',
  text,
  fc.array(text),
  lineEnd,
  (description, tags, end) => {
    const fields = { name: 'n', description, tags };
    const file = `<!-- above -->\n\n---\n${stringify(fields)}---\nThe body.\n`.replaceAll('\n', end);
    expect(parseMarkdown(file, () => {})).toMatchObject({ fields, body: 'The body.' });
  },
);

holds(
  'a Redis address gives back any credentials, and never shows them',
  id(),
  id(),
  fc.integer({ min: 1, max: 65_535 }),
  (username, password, port) => {
    const address = parseAddress(
      `redis://${encodeURIComponent(username)}:${encodeURIComponent(password)}@host:${port}/2`,
    );
    expect(address).toMatchObject({ username, password, db: 2, hosts: [{ host: 'host', port }] });
    expect(address.printable).toBe(parseAddress(`redis://host:${port}/2`).printable);
  },
);

holds("a step's result is data: references inside it are not filled", jsonObject(), text, (object, words) => {
  const result = JSON.stringify({ object, words: `${words}{{b}}$&` });
  const resultOf = (name) => ({ a: result, b: 'secret' })[name];
  expect(fillText('<{{a.words}}>', resultOf)).toBe(`<${words}{{b}}$&>`);
  expect(JSON.stringify(fillValue('{{a.object}}', {}, resultOf))).toBe(JSON.stringify(object));
});

holds(
  'nothing rides along with an approved command',
  fc.constantFrom(
    ['; ', ''],
    [' && ', ''],
    ['|', ''],
    ['\n', ''],
    [' & ', ''],
    [' $(', ')'],
    [' `', '`'],
    [' "$(', ')"'],
    [' <(', ')'],
    [' >', ''],
  ),
  fc.array(fc.constantFrom(' -s', " 'a;b'", ' "c d"', ' *.ts', ' \\;')),
  ([opening, closing], words) => {
    const command = `git status${words.join('')}`;
    expect(isAutoApproved(command, [/git status/])).toBe(true);
    expect(isAutoApproved(`${command}${opening}touch x${closing}`, [/git status/])).toBe(false);
  },
);

holds(
  'any name stays one attribute of a JUnit report',
  fc.string({ unit: fc.constantFrom(...'<>&"\'a é/=') }),
  async (name) => {
    const path = join(scratchFolder(), 'report.xml');
    await writeJUnit(path, [{ name, category: 'load', status: 'passed', durationMs: 1 }]);
    const cases = new DOMParser()
      .parseFromString(readFileSync(path, 'utf8'), 'text/xml')
      .querySelectorAll('testcase');
    expect([...cases].map((each) => each.getAttributeNode('name').value)).toEqual([name]);
  },
);
