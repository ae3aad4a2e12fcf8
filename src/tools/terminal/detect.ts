import { existsSync } from 'node:fs';
import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { detect } from 'package-manager-detector/detect';
import { z } from 'zod';
import { GanglionError, messageOf } from '../../protocol/errors.js';

export type Check = 'typecheck' | 'tests';

export interface ProjectCommand {
  program: string;
  args: string[];
  /** What it runs in turn, if it is a script of package.json. */
  script?: string;
}

const SCRIPTS: Record<Check, string[]> = {
  typecheck: ['typecheck', 'type-check', 'check-types', 'check:types', 'tsc'],
  tests: ['test'],
};

/** The files that mark a kind of project, its command, and the option that takes a filter. */
const MARKERS: Record<Check, [files: string[], command: [string, ...string[]], filterOption?: string][]> = {
  typecheck: [
    [['tsconfig.json'], ['npx', '--no', '--offline', '--', 'tsc', '--noEmit']],
    [['Cargo.toml'], ['cargo', 'check']],
    [['go.mod'], ['go', 'vet', './...']],
    [['pyrightconfig.json'], ['pyright']],
    [
      ['mypy.ini', '.mypy.ini', 'pyproject.toml'],
      ['mypy', '.'],
    ],
  ],
  tests: [
    [['Cargo.toml'], ['cargo', 'test']],
    [['go.mod'], ['go', 'test', './...'], '-run'],
    [['pytest.ini', 'conftest.py', 'pyproject.toml', 'setup.py'], ['pytest']],
  ],
};

const manifestSchema = z.object({ scripts: z.record(z.string(), z.unknown()).default({}) });

/** The command with which the project in `folder` checks itself. */
export async function detectCommand(check: Check, folder: string, filter?: string): Promise<ProjectCommand> {
  const filtered = (option?: string) => (filter ? [...(option ? [option] : []), filter] : []);
  const scripts = await scriptsOf(folder);
  for (const name of SCRIPTS[check]) {
    const script = scripts[name];
    if (typeof script !== 'string') continue;
    const program = (await detect({ cwd: folder }))?.name ?? 'npm';
    return { program, args: ['run', name, ...filtered(program === 'npm' ? '--' : undefined)], script };
  }
  for (const [files, [program, ...args], option] of MARKERS[check])
    if (files.some((file) => existsSync(join(folder, file))))
      return { program, args: [...args, ...filtered(option)] };
  throw new GanglionError(
    'TOOL_FAILED',
    `${folder} has no "${SCRIPTS[check][0]}" script in package.json, and none of ${MARKERS[check].flatMap(([files]) => files).join(', ')}. Give the project's folder as "cwd", or use run-shell.`,
    { retryable: false },
  );
}

async function scriptsOf(folder: string): Promise<Record<string, unknown>> {
  const path = join(folder, 'package.json');
  if (!existsSync(path)) return {};
  try {
    return manifestSchema.parse(JSON.parse(new TextDecoder().decode(await readFile(path)))).scripts;
  } catch (cause) {
    // The parser's own words quote the file, secrets and all.
    const why = cause instanceof SyntaxError ? 'it is not valid JSON' : messageOf(cause);
    throw new GanglionError('TOOL_FAILED', `Cannot read ${path}: ${why}. Repair it first.`, {
      cause,
      retryable: false,
    });
  }
}
