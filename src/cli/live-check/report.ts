import { columns } from '../render/columns.js';
import { PROBES } from './probes.js';
import type { ModelReport } from './trial.js';

const dollars = (amount: number) => (amount > 0 && amount < 0.0001 ? '<$0.0001' : `$${amount.toFixed(4)}`);
const nameOf = ({ provider, model }: ModelReport) => (model ? `${provider}/${model}` : provider);

/** The dollars that the models with a known price cost. */
export function knownCost(reports: ModelReport[]): number {
  return reports.reduce((sum, { cost = 0 }) => sum + cost, 0);
}

/** The table, then what went wrong with each model and what to do, then the cost. */
export function reportText(chat: ModelReport[], others: ModelReport[]): string {
  const all = [...chat, ...others];
  const rows = chat.map((report) => [
    nameOf(report),
    report.uses.join(', ') || '-',
    ...report.checks.map(({ status }) => status),
    report.cost === undefined ? 'unknown' : dollars(report.cost),
  ]);
  const heading = ['model', 'used for', ...PROBES, 'cost'].map((word) => word.toUpperCase());
  const otherLines = others.flatMap((report) =>
    report.checks.map(({ name, status }) => `${nameOf(report)}, ${name}: ${status}`),
  );
  const unpriced = all.filter(({ cost }) => cost === undefined).map(nameOf);
  const tokens = all.reduce((sum, report) => sum + report.tokens, 0);
  const amount = chat.some(({ cost }) => cost !== undefined) ? dollars(knownCost(all)) : 'unknown';
  const cost = [
    `Cost: ${amount} for ${tokens} tokens.`,
    unpriced.length > 0 && `Not counted, for want of a price or of usage: ${unpriced.join(', ')}.`,
  ];
  return [
    columns([heading, ...rows]),
    otherLines.join('\n'),
    ...all.map(notesOn),
    cost.filter(Boolean).join(' '),
  ]
    .filter(Boolean)
    .join('\n\n');
}

function notesOn(report: ModelReport): string {
  const skips = new Set(
    report.checks.flatMap(({ status, message }) => (status === 'skipped' ? [message] : [])),
  );
  const lines = [
    ...report.checks.flatMap(({ name, status, message, remedy }) => {
      if (status === 'ok' || status === 'skipped') return [];
      return [`${name} ${status}: ${message}`, ...(remedy ? [`  Remedy: ${remedy}`] : [])];
    }),
    ...[...skips].map((message) => `skipped: ${message}`),
    ...report.warnings.map((warning) => `warning: ${warning}`),
  ];
  return lines.length > 0 ? [nameOf(report), ...lines].join('\n  ') : '';
}
