import { execFile } from 'node:child_process';
import { z } from 'zod';
import { GanglionError, hasCode } from '../../protocol/errors.js';
import { storesOf, Workspace } from '../files/workspace.js';
import type { Builtin, BuiltinGroup } from '../host.js';
import { withoutSecrets } from '../secrets.js';

const MAX_OUTPUT_BYTES = 2 * 1024 * 1024;

/** A repository's own settings could otherwise make these read-only commands start programs. */
const SETTINGS = [
  'core.fsmonitor=false',
  'core.quotePath=false',
  'color.ui=never',
  'log.showSignature=false',
  'diff.submodule=short',
];
const PLAIN_DIFF = ['--no-ext-diff', '--no-textconv', '--relative'];
/** Git heads a hunk with the start of an earlier line, which may end in the middle of a secret. */
const HUNK_HEADING = /^(@@+ [-+\d, ]+ @@+) [^\n]*/gm;

// The gate has checked each input against its descriptor. This gives it a type.
const inputSchema = z.object({
  path: z.string().optional(),
  ref: z.string().optional(),
  staged: z.boolean().optional(),
  all: z.boolean().optional(),
  limit: z.number().optional(),
  startLine: z.number().optional(),
  endLine: z.number().optional(),
});

/** Runs git in the workspace. What a model passes reaches it only as a commit's hash or a literal path. */
class Repository {
  constructor(
    private readonly workspace: Workspace,
    private readonly stores: string[],
    private readonly secrets: readonly string[],
    private readonly signal: AbortSignal,
  ) {}

  run(...args: string[]): Promise<string> {
    const inherited = Object.entries(process.env).filter(([name]) => !name.startsWith('GIT_'));
    const env = {
      ...Object.fromEntries(inherited),
      GIT_TERMINAL_PROMPT: '0',
      GIT_OPTIONAL_LOCKS: '0',
      GIT_NO_LAZY_FETCH: '1',
    };
    const options = { cwd: this.workspace.root, env, signal: this.signal, maxBuffer: MAX_OUTPUT_BYTES };
    return new Promise((succeed, fail) => {
      execFile(
        'git',
        ['--no-pager', ...SETTINGS.flatMap((setting) => ['-c', setting]), ...args],
        options,
        (error, stdout, stderr) => {
          if (!error) return succeed(stdout);
          if (hasCode(error, 'ERR_CHILD_PROCESS_STDIO_MAXBUFFER'))
            return succeed(
              `${stdout.slice(0, stdout.lastIndexOf('\n') + 1)}[Cut at 2 MiB. Name a path to see less.]`,
            );
          const why = hasCode(error, 'ENOENT')
            ? 'git is not installed, or the workspace does not exist'
            : withoutSecrets(stderr, this.secrets).split('\nusage: ')[0]?.trim() || error.message;
          fail(new GanglionError('TOOL_FAILED', `git ${args[0]} failed: ${why}`, { retryable: false }));
        },
      ).stdin?.end();
    });
  }

  /** A commit's hash. Names of blobs and trees, such as `HEAD:file`, would get round the checks on paths. */
  async commit(ref: string): Promise<string> {
    const unknown = new GanglionError(
      'TOOL_INVALID_INPUT',
      `"${ref}" is not a commit. Give a branch, tag or hash, and any file as "path".`,
    );
    if (/^[-^]|[:\0]/.test(ref)) throw unknown;
    await this.run('rev-parse', '--git-dir');
    const hash = await this.run('rev-parse', '--verify', '--quiet', `${ref}^{commit}`).catch(() => '');
    if (!/^[0-9a-f]+\n$/.test(hash)) throw unknown;
    return hash.trim();
  }

  /** One commit, or a range such as `main..topic`. */
  async range(ref: string | undefined): Promise<string[]> {
    if (!ref) return [];
    const [, from, dots, to] = /^(.*?)(\.{2,3})(.*)$/s.exec(ref) ?? [];
    return [
      dots
        ? `${await this.commit(from || 'HEAD')}${dots}${await this.commit(to || 'HEAD')}`
        : await this.commit(ref),
    ];
  }

  async file(path: string): Promise<string> {
    return this.workspace.nameOf(await this.workspace.resolve(path, 'read'));
  }

  /** `path` within the workspace, less our own stores. Git cannot make an exception for their descriptors, so those show only when named. */
  async pathspec(path = '.'): Promise<string[]> {
    const file = await this.file(path);
    const stores = this.stores
      .map((store) => this.workspace.nameOf(store))
      .filter((name) => name !== '.' && !name.startsWith('..') && !file.startsWith(`${name}/`));
    return [
      '--',
      `:(literal)${file}`,
      ...(file.split('/').includes('.ganglion') ? [] : [':(exclude,glob,icase)**/.ganglion/**']),
      ...stores.map((name) => `:(exclude,literal)${name}`),
    ];
  }
}

export const gitBuiltins: BuiltinGroup = ({ config, secrets }) => {
  const workspace = Workspace.of(config);
  const tool = (
    ifEmpty: string,
    argsFor: (input: z.output<typeof inputSchema>, git: Repository) => Promise<string[]>,
  ): Builtin => ({
    async execute(input, { signal }) {
      const git = new Repository(workspace, storesOf(config), secrets, signal);
      const output = await git.run(...(await argsFor(inputSchema.parse(input), git)));
      return withoutSecrets(output.replace(HUNK_HEADING, '$1'), secrets) || ifEmpty;
    },
  });
  return {
    'git-status': tool('Nothing has changed.', async ({ path }, git) => [
      'status',
      '--short',
      '--branch',
      ...(await git.pathspec(path)),
    ]),
    'git-diff': tool('No differences.', async ({ path, ref, staged }, git) => [
      ...['diff', ...PLAIN_DIFF, ...(staged ? ['--cached'] : [])],
      ...(await git.range(ref)),
      ...(await git.pathspec(path)),
    ]),
    'git-log': tool('No commits.', async ({ path, ref, limit = 20 }, git) => [
      ...['log', `--max-count=${limit}`, '--date=short', '--format=%h %ad %an: %s'],
      ...(await git.range(ref)),
      ...(path === undefined ? ['--'] : await git.pathspec(path)),
    ]),
    'git-show': tool('That commit changes nothing here.', async ({ path, ref }, git) => [
      ...['show', ...PLAIN_DIFF, '--stat', '--patch', await git.commit(ref || 'HEAD')],
      ...(await git.pathspec(path)),
    ]),
    'git-blame': tool('The file is empty.', async ({ path = '', ref, startLine = 1, endLine = '' }, git) => [
      ...['blame', '--no-textconv', '--date=short', `-L${startLine},${endLine}`],
      ...(ref ? [await git.commit(ref)] : []),
      ...['--', await git.file(path)],
    ]),
    'git-branch': tool('No branches.', async ({ all }) => [
      'branch',
      '--list',
      '--verbose',
      ...(all ? ['--all'] : []),
    ]),
  };
};
