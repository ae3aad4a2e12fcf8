import { z } from 'zod';
import { pattern, section } from '../../protocol/validation.js';
import { webSettings } from './web.js';

const shellSettings = section({
  /** Environment variables that commands get, besides the usual few such as `PATH` and `HOME`. */
  env: z.array(z.string()).default([]),
  /** Regular expressions for commands that `run-shell` refuses, besides the built-in ones. */
  denyPatterns: z.array(pattern).default([]),
});

/** The built-in tools, by the module that carries them out. */
export const BUILTIN_GROUPS = {
  files: [
    'read-file',
    'write-file',
    'edit-file',
    'multi-edit',
    'apply-patch',
    'list-dir',
    'glob',
    'search-code',
  ],
  terminal: [
    'run-shell',
    'run-typecheck',
    'run-tests',
    'git-status',
    'git-diff',
    'git-log',
    'git-blame',
    'git-show',
    'git-branch',
  ],
  todos: ['todo-read', 'todo-write'],
  web: ['fetch-url', 'web-fetch', 'web-search'],
  images: ['generate-image'],
} as const;

export const BUILTIN_TOOLS = Object.values(BUILTIN_GROUPS).flat();

export const toolSettings = section({
  /** The built-in tools to mount, or `true` for all. Default: all in `ganglion run` and `chat`, none elsewhere. */
  builtin: z.union([z.boolean(), z.array(z.enum(BUILTIN_TOOLS))]).optional(),
  /** The only tools that any request may use: exact names, or prefixes ending in `*`. */
  allow: z.array(z.string()).optional(),
  shell: shellSettings.prefault({}),
  web: webSettings.prefault({}),
});
