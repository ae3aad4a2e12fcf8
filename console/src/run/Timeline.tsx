import type { JSX } from 'preact';
import { duration, tokens } from './figures.js';
import type { Entry, Span } from './progress.js';

interface Row {
  kind: Entry['type'] | 'phase';
  name: string;
  detail?: string;
  depth: number;
  startedAt: number;
  durationMs: number;
  /** Stands in for the duration of what has not ended. */
  unfinished?: string;
  failed?: boolean;
}

/** Each phase, with its calls below it and a bar for their place in the run. */
export function Timeline({ spans, ended }: { spans: Span[]; ended: boolean }): JSX.Element {
  const rows = spans.flatMap(({ state, entries, ...times }, index): Row[] => [
    {
      kind: 'phase',
      name: state,
      depth: 0,
      ...times,
      unfinished: ended || index < spans.length - 1 ? undefined : 'now',
    },
    ...nested(entries, ended),
  ]);
  const start = rows.reduce((first, { startedAt }) => Math.min(first, startedAt), Number.POSITIVE_INFINITY);
  const length = rows.reduce((most, row) => Math.max(most, row.startedAt + row.durationMs - start), 1);
  const share = (ms: number) => `${(100 * ms) / length}%`;
  return (
    <table class="run-timeline">
      <thead>
        <tr>
          <th scope="col">Phase or call</th>
          <th scope="col">When</th>
          <th scope="col">Took</th>
        </tr>
      </thead>
      <tbody>
        {rows.map(({ kind, name, detail, depth, startedAt, durationMs, unfinished, failed }, index) => (
          <tr key={index} data-kind={kind} data-failed={failed}>
            <th
              scope="row"
              style={{ paddingLeft: depth * 10 }}
              title={[name, detail].filter(Boolean).join('\n')}
            >
              <span class="run-clip">{name}</span> {detail && <small class="run-clip">{detail}</small>}
            </th>
            <td>
              <span
                class="run-bar"
                style={{ marginLeft: share(startedAt - start), width: share(durationMs) }}
              />
              <span class="run-unseen">after {duration(startedAt - start)}</span>
            </td>
            <td>{unfinished ?? duration(durationMs)}</td>
          </tr>
        ))}
      </tbody>
    </table>
  );
}

/** Puts what a sub-agent did under the call to it. That call may not be stored until it ends. */
function nested(entries: Entry[], ended: boolean): Row[] {
  const calls = new Set(entries.flatMap(({ type, key }) => (type === 'tool-call' ? key : [])));
  const rowsOf = (entry: Entry, depth: number): Row[] => [
    {
      kind: entry.type,
      depth,
      startedAt: entry.startedAt,
      durationMs: entry.durationMs,
      ...describe(entry, ended),
    },
    ...(entry.type === 'tool-call'
      ? entries
          .filter(({ parentKey }) => parentKey === entry.key)
          .flatMap((child) => rowsOf(child, depth + 1))
      : []),
  ];
  return entries
    .filter(({ parentKey }) => parentKey === undefined || !calls.has(parentKey))
    .flatMap((entry) => rowsOf(entry, entry.parentKey ? 2 : 1));
}

function describe(entry: Entry, ended: boolean): Pick<Row, 'name' | 'detail' | 'unfinished' | 'failed'> {
  const inStep = (detail?: string) =>
    [detail, entry.stepId && !entry.parentKey && `step ${entry.stepId}`].filter(Boolean).join(' · ');
  switch (entry.type) {
    case 'model-call': {
      const { model = 'Model call', usage, errorCode } = entry;
      return { name: model, detail: inStep(usage ? tokens(usage) : errorCode), failed: !usage };
    }
    case 'tool-call': {
      const { tool, success, errorCode } = entry;
      const unfinished = success === undefined ? (ended ? 'cut off' : 'open') : undefined;
      return { name: tool, detail: inStep(errorCode), unfinished, failed: success === false };
    }
    case 'approval':
      if (entry.approved === undefined)
        return { name: 'Approval', detail: inStep(), unfinished: ended ? 'no answer' : 'waiting' };
      return { name: entry.approved ? 'Approved' : 'Not approved', detail: inStep() };
    case 'resumed':
      return { name: 'Resumed', unfinished: '' };
  }
}
