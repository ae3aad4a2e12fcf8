import type { ComponentChildren, JSX } from 'preact';
import { useState } from 'preact/hooks';
import { explain } from './api.js';

export function Problem({ text }: { text?: string }): JSX.Element | null {
  return text ? (
    <p class="problem" role="alert">
      {text}
    </p>
  ) : null;
}

export function Empty({ children }: { children: ComponentChildren }): JSX.Element {
  return <p class="empty">{children}</p>;
}

/** Runs what a button asks for, one thing at a time, and keeps the reason if it fails. */
export function useAction(): {
  isBusy: boolean;
  problem?: string;
  act(work: () => Promise<unknown>): Promise<void>;
} {
  const [state, setState] = useState<{ isBusy: boolean; problem?: string }>({ isBusy: false });
  const act = async (work: () => Promise<unknown>) => {
    if (state.isBusy) return;
    setState({ isBusy: true });
    setState({ isBusy: false, problem: await work().then(() => undefined, explain) });
  };
  return { ...state, act };
}
