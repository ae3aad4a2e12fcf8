import { mkdir, writeFile } from 'node:fs/promises';
import { dirname } from 'node:path';
import { GanglionError, messageOf } from '../protocol/errors.js';
import { formatFailure } from './reporter.js';
import { CATEGORIES, reportOf, type TestResult } from './results.js';

const NOT_XML = /[^\t\n\r\u0020-\uD7FF\uE000-\uFFFD\u{10000}-\u{10FFFF}]/gu;

/** Writes a JUnit XML report, with one test suite for each category. */
export async function writeJUnit(path: string, results: TestResult[]): Promise<void> {
  const suites = ['load', ...CATEGORIES].flatMap((name) => {
    const own = results.filter(({ category }) => category === name);
    if (own.length === 0) return [];
    return [`  <testsuite name="${name}" ${totalsOf(own)}>`, ...own.map(testCaseOf), '  </testsuite>'];
  });
  const lines = [
    '<?xml version="1.0" encoding="UTF-8"?>',
    `<testsuites name="ganglion" ${totalsOf(results)}>`,
    ...suites,
    '</testsuites>\n',
  ];
  try {
    await mkdir(dirname(path), { recursive: true });
    await writeFile(path, lines.join('\n'));
  } catch (cause) {
    const message = `The JUnit report could not be written to ${path} (${messageOf(cause)}). Name another file.`;
    throw new GanglionError('INVALID_INPUT', message, { cause });
  }
}

function totalsOf(results: TestResult[]): string {
  const { failed, skipped } = reportOf(results);
  const time = seconds(results.reduce((sum, { durationMs }) => sum + durationMs, 0));
  return `tests="${results.length}" failures="${failed}" errors="0" skipped="${skipped}" time="${time}"`;
}

function testCaseOf(result: TestResult): string {
  const { name, category, file, durationMs } = result;
  const place = file ? ` file="${escaped(file)}"` : '';
  return `    <testcase name="${escaped(name)}" classname="${category}"${place} time="${seconds(durationMs)}">${outcomeOf(result)}</testcase>`;
}

function outcomeOf(result: TestResult): string {
  const message = escaped(result.message ?? '');
  if (result.status === 'skipped') return `<skipped message="${message}"/>`;
  if (result.status === 'passed') return message && `<system-out>${message}</system-out>`;
  const details = escaped(formatFailure(result, { verbose: true, colour: false }));
  return `<failure message="${details.split('\n')[0]}">${details}</failure>`;
}

const seconds = (ms: number) => (ms / 1000).toFixed(3);

function escaped(text: string): string {
  return text.replace(NOT_XML, '\uFFFD').replace(/[&<>"]/g, (character) => `&#${character.charCodeAt(0)};`);
}
