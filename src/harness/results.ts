import type { Mismatch } from './assertions.js';

export const CATEGORIES = ['wire', 'audit', 'pipeline', 'roundtrip'] as const;
export type Category = (typeof CATEGORIES)[number];

/** What a check found. `skipped` says why it had nothing to compare. */
export type Finding = { mismatches: Mismatch[]; note?: string } | { skipped: string };

/** One fixture in one category, or one failure to load. */
export interface TestResult {
  /** The fixture's name, or the path that did not load. */
  name: string;
  file?: string;
  category: Category | 'load';
  status: 'passed' | 'failed' | 'skipped';
  /** Why it was skipped, what it left unchecked, or the error that stopped it. */
  message?: string;
  mismatches: Mismatch[];
  durationMs: number;
}

export interface SuiteReport {
  /** Whether fixtures were found and nothing failed. */
  ok: boolean;
  passed: number;
  failed: number;
  skipped: number;
  results: TestResult[];
}

export function loadFailure(name: string, message: string, file?: string): TestResult {
  return { name, file, category: 'load', status: 'failed', message, mismatches: [], durationMs: 0 };
}

export function reportOf(results: TestResult[]): SuiteReport {
  const count = (status: TestResult['status']) => results.filter((result) => result.status === status).length;
  const failed = count('failed');
  return { ok: failed === 0, passed: count('passed'), failed, skipped: count('skipped'), results };
}
