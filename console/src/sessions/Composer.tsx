import type { JSX } from 'preact';
import { useLayoutEffect, useRef } from 'preact/hooks';
import { Problem, useAction } from '../Notices.js';

interface Props {
  onSend(message: object): Promise<unknown>;
  /** Set while a run is under way. */
  onCancel?(): Promise<unknown>;
}

/** Enter sends, and Shift+Enter begins a line. A message that is refused stays in the box. */
export function Composer({ onSend, onCancel }: Props): JSX.Element {
  const sending = useAction();
  const cancelling = useAction();
  const box = useRef<HTMLTextAreaElement>(null);
  useLayoutEffect(() => box.current?.focus(), []);

  const submit = (event: JSX.TargetedSubmitEvent<HTMLFormElement>) => {
    event.preventDefault();
    const fields = new FormData(event.currentTarget);
    const input = box.current?.value ?? '';
    void sending.act(async () => {
      await onSend({ input, planMode: fields.has('plan') || undefined, wait: false });
      // What was typed while the message was on its way stays.
      if (box.current?.value.startsWith(input)) box.current.value = box.current.value.slice(input.length);
    });
  };
  const sendOnEnter = (event: KeyboardEvent) => {
    if (event.key !== 'Enter' || event.shiftKey || event.isComposing) return;
    event.preventDefault();
    box.current?.form?.requestSubmit();
  };
  return (
    <form class="composer" onSubmit={submit}>
      <Problem text={sending.problem ?? (onCancel && cancelling.problem)} />
      <textarea
        ref={box}
        name="input"
        aria-label="Message"
        placeholder="Message"
        rows={3}
        required
        onKeyDown={sendOnEnter}
      />
      <div class="row">
        <label>
          <input type="checkbox" name="plan" /> Review a plan first
        </label>
        {onCancel && (
          <button type="button" onClick={() => cancelling.act(onCancel)}>
            Cancel run
          </button>
        )}
        <button type="submit" class="primary">
          Send
        </button>
      </div>
    </form>
  );
}
