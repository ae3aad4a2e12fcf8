import { type Entry, keyOf } from './entry.js';

/** The keys that `entries` require and do not themselves supply. */
export function outsideNeeds(entries: readonly Entry[]): Set<string> {
  const needs = new Set(entries.flatMap(({ descriptor }) => descriptor.requires?.map(keyOf) ?? []));
  for (const { descriptor } of entries) needs.delete(keyOf(descriptor));
  return needs;
}

/**
 * The entries that cannot work, each with the reason. Whatever requires a disabled entry is disabled in turn;
 * entries that only require each other are not. `offered` has the keys that other sources supply.
 */
export function disabledAmong(entries: readonly Entry[], offered: ReadonlySet<string>): Map<Entry, string> {
  const registered = new Set(entries.map(({ descriptor }) => keyOf(descriptor)));
  const usable = new Set(registered);
  const disabled = new Map<Entry, string>();
  for (let before = -1; before !== disabled.size; ) {
    before = disabled.size;
    for (const entry of entries) {
      const unmet = entry.descriptor.requires
        ?.map(keyOf)
        .find((key) => !usable.has(key) && !offered.has(key));
      if (unmet === undefined || disabled.has(entry)) continue;
      const key = keyOf(entry.descriptor);
      const state = registered.has(unmet) ? 'disabled' : 'not registered';
      usable.delete(key);
      disabled.set(entry, `The ${key} is disabled: it requires the ${unmet}, which is ${state}.`);
    }
  }
  return disabled;
}
