import type { JSX } from 'preact';
import type { StreamChunk } from '../../../src/protocol/chunks.js';
import { duration, tokens } from './figures.js';
import { PlanGraph } from './PlanGraph.js';
import { outputOf, pathOf, spansOf, stepsOf, withPresent } from './progress.js';
import { Statechart } from './Statechart.js';
import { Timeline } from './Timeline.js';
import { useTurn } from './use-turn.js';
import './run.css';

export interface RunPanelProps {
  sessionId: string;
  requestId: string;
  /** The run's live chunks so far. Empty for a past run. */
  chunks: readonly StreamChunk[];
}

/** The chunks that follow a new record in the journal. */
const RECORDED = new Set<StreamChunk['type']>([
  'usage',
  'tool-call-start',
  'tool-call-end',
  'approval-request',
  'plan-preview',
  'step-start',
  'done',
]);

/** One run: its statechart, its timeline and its plan. */
export function RunPanel(props: RunPanelProps): JSX.Element {
  return <Run key={JSON.stringify([props.sessionId, props.requestId])} {...props} />;
}

function Run({ sessionId, requestId, chunks }: RunPanelProps): JSX.Element {
  const revision = chunks.findLastIndex(({ type }) => RECORDED.has(type));
  const { turn, loaded, error, reload } = useTurn(sessionId, requestId, revision);
  const output = outputOf(turn, chunks);
  const path = pathOf(turn, chunks);
  const active = path.at(-1);
  const spans = active && !output ? withPresent(spansOf(turn), active, chunks) : spansOf(turn);
  const steps = stepsOf(turn, chunks);
  const isOver = output !== undefined || (!turn && chunks.length === 0);
  const empty = isOver ? 'No timeline is stored for this run.' : 'No call has ended yet.';
  return (
    <div class="run-panel">
      <p class="run-summary" role="status" data-status={output?.status}>
        <b>{output?.status ?? (active ? `In ${active}` : 'Run')}</b>
        {output && <span>{duration(output.metadata.durationMs)}</span>}
        {output && <span>Tokens: {tokens(output.metadata.tokenUsage)}</span>}
        {output?.error && <span>{output.error.code}</span>}
      </p>
      <section class="run-narrow">
        <h3>Statechart</h3>
        <Statechart path={path} />
        <p class="run-note">Dashed: error, CANCEL and other early ends.</p>
      </section>
      <section>
        <h3>Timeline</h3>
        {error !== undefined && (
          <p class="run-error" role="alert">
            The timeline could not be loaded. {error}{' '}
            <button type="button" onClick={reload}>
              Try again
            </button>
          </p>
        )}
        {spans.length > 0 && <Timeline spans={spans} ended={output !== undefined} />}
        {spans.length === 0 && error === undefined && (
          <p class="run-note">{loaded ? empty : 'Loading the timeline…'}</p>
        )}
      </section>
      {steps.length > 0 && (
        <section class="run-wide">
          <h3>Plan</h3>
          <PlanGraph steps={steps} />
        </section>
      )}
    </div>
  );
}
