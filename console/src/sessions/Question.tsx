import type { JSX } from 'preact';
import { post } from '../api.js';
import { Problem, useAction } from '../Notices.js';
import type { Approval } from './session.js';

/** Characters that show as nothing or reorder a line, and so could disguise what is approved. */
const HIDDEN = /[^\P{C}\n\t]/gu;
const spelledOut = (text: string): string =>
  text.replace(HIDDEN, (character) => `\\u{${character.codePointAt(0)?.toString(16)}}`);

/** A tool call or a plan that waits for a person. */
export function Question({ approval, onAnswered }: { approval: Approval; onAnswered(): void }): JSX.Element {
  const { id, tool, input, sideEffect, preview, plan } = approval;
  const { isBusy, problem, act } = useAction();
  const answer = (action: 'approve' | 'reject') => () =>
    act(() => post(`/v1/approvals/${encodeURIComponent(id)}`, { action }).then(onAnswered));
  return (
    <div class="question card">
      {plan ? (
        <>
          <h3>Run this plan?</h3>
          <ol>
            {plan.steps.map((step) => (
              <li key={step.id}>{spelledOut(step.description)}</li>
            ))}
          </ol>
        </>
      ) : (
        <>
          <h3>
            Allow <code>{tool}</code>? <span class="badge warn">{sideEffect}</span>
          </h3>
          <pre>{spelledOut(preview ?? JSON.stringify(input, null, 2))}</pre>
        </>
      )}
      <Problem text={problem} />
      <div class="row">
        <button type="button" disabled={isBusy} onClick={answer('reject')}>
          Deny
        </button>
        <button type="button" disabled={isBusy} class="primary" onClick={answer('approve')}>
          Approve
        </button>
      </div>
    </div>
  );
}
