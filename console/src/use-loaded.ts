import { useEffect, useState } from 'preact/hooks';
import { explain } from './api.js';

export interface Loaded<T> {
  /** The last value that loaded. It stays while the server is away. */
  value?: T;
  problem?: string;
  reload(): void;
}

/** Loads a value now, again `everyMs` after each load, and on `reload`. */
export function useLoaded<T>(load: (signal: AbortSignal) => Promise<T>, everyMs: number): Loaded<T> {
  const [state, setState] = useState<Omit<Loaded<T>, 'reload'>>({});
  const [round, setRound] = useState(0);
  const reload = () => setRound((count) => count + 1);
  useEffect(() => {
    const stop = new AbortController();
    let timer: number | undefined;
    const settle = (change: typeof state) => {
      if (stop.signal.aborted) return;
      setState(({ value }) => ({ value, ...change }));
      timer = window.setTimeout(reload, everyMs);
    };
    load(stop.signal).then(
      (value) => settle({ value }),
      (error: unknown) => settle({ problem: explain(error) }),
    );
    return () => {
      stop.abort();
      clearTimeout(timer);
    };
  }, [round]);
  return { ...state, reload };
}
