import { fileURLToPath } from 'node:url';
import { GanglionError } from '../protocol/errors.js';
import { BUILTIN_GROUPS } from '../protocol/settings/tools.js';
import type { Catalogue } from '../registry/catalogue.js';
import type { BuiltinGroup, ToolHost } from './host.js';

const GROUPS: [names: readonly string[], load: () => Promise<{ builtins: BuiltinGroup }>][] = [
  [BUILTIN_GROUPS.files, () => import('./files/builtins.js')],
  [BUILTIN_GROUPS.terminal, () => import('./terminal/builtins.js')],
  [BUILTIN_GROUPS.todos, () => import('./todos/builtins.js')],
  [BUILTIN_GROUPS.web, () => import('./web/builtins.js')],
];

/** Registers the built-in tools that `tools.builtin` names. A user's own tool of the same name takes the place of ours. */
export async function mountBuiltins(registry: Catalogue, host: ToolHost): Promise<void> {
  const { builtin = false } = host.config.tools;
  const isWanted = (name: string) =>
    Array.isArray(builtin) ? builtin.some((wanted) => wanted === name) : builtin;
  for (const [names, load] of GROUPS) {
    const wanted = names.filter((name) => isWanted(name) && !registry.get('tool', name));
    if (wanted.length === 0) continue;
    const group = (await load()).builtins(host);
    for (const name of wanted) {
      const code = group[name];
      if (!code) continue;
      const [problem] = await registry.registerFile(
        fileURLToPath(new URL(`../../descriptors/tools/${name}.md`, import.meta.url)),
        code,
      );
      if (problem)
        throw new GanglionError(
          'INVALID_DESCRIPTOR',
          `${problem.path}:${problem.line}: ${problem.message} Install ganglion again.`,
        );
    }
  }
}
