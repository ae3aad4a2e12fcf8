import type { InspectionEvent, Observer } from 'xstate';
import type { Logger } from '../protocol/logger.js';

/** Any XState inspector. */
export type Inspector = Observer<InspectionEvent> | ((event: InspectionEvent) => void);

/** XState calls an inspector in the middle of a transition, where a throw would stop the actor. The first is logged. */
export function guardInspector(inspector: Inspector | undefined, log: Logger): Inspector | undefined {
  if (!inspector) return undefined;
  let hasThrown = false;
  return (event: InspectionEvent) => {
    try {
      if (typeof inspector === 'function') inspector(event);
      else inspector.next?.(event);
    } catch (err) {
      if (!hasThrown) log.error({ err }, 'the inspector threw');
      hasThrown = true;
    }
  };
}
