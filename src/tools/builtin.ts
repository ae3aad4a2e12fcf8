import { BUILTIN_GROUPS } from '../config/settings/tools.js';
import { GanglionError } from '../protocol/errors.js';
import type { Catalogue } from '../registry/catalogue.js';
import { packagePath } from '../util/own-package.js';
import type { Builtin, BuiltinGroup, ToolHost } from './host.js';

const GROUPS: [names: readonly string[], load: () => Promise<{ builtins: BuiltinGroup }>][] = [
  [BUILTIN_GROUPS.files, () => import('./files/builtins.js')],
  [BUILTIN_GROUPS.terminal, () => import('./terminal/builtins.js')],
  [BUILTIN_GROUPS.todos, () => import('./todos/builtins.js')],
  [BUILTIN_GROUPS.web, () => import('./web/builtins.js')],
  [BUILTIN_GROUPS.images, () => import('./images/builtins.js')],
];

/** Registers the built-in tools that `tools.builtin` names. A user's own tool of the same name takes the place of ours. */
export async function mountBuiltins(registry: Catalogue, host: ToolHost): Promise<void> {
  const { builtin = false } = host.config.tools;
  const isWanted = (name: string) =>
    Array.isArray(builtin) ? builtin.some((wanted) => wanted === name) : builtin;
  const groups = await Promise.all(
    GROUPS.map(async ([names, load]) => {
      const wanted = names.filter((name) => isWanted(name) && !registry.get('tool', name));
      return { wanted, code: wanted.length > 0 ? (await load()).builtins(host) : {} };
    }),
  );
  // One at a time, so that the registry's order is the same on every start.
  for (const { wanted, code } of groups)
    for (const name of wanted) if (code[name]) await mount(registry, name, code[name]);
}

async function mount(registry: Catalogue, name: string, code: Builtin): Promise<void> {
  const path = packagePath('descriptors/tools', `${name}.md`);
  const [problem] = await registry.registerFile(path, code);
  if (problem)
    throw new GanglionError(
      'INVALID_DESCRIPTOR',
      `${problem.path}:${problem.line}: ${problem.message} Install ganglion again.`,
    );
}
