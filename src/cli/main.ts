#!/usr/bin/env node
import { createRequire } from 'node:module';
import { Command } from 'commander';

const { version }: { version: string } = createRequire(import.meta.url)('../../package.json');

// Each command loads its code only when it runs, so that --help stays quick.
const program = new Command('ganglion')
  .description('A runtime for LLM agents')
  .version(version)
  .showHelpAfterError();

program
  .command('run')
  .description('run one prompt and stream the answer')
  .argument('<prompt>', 'what to ask')
  .option('--session <id>', 'continue this session')
  .option('--provider <name>', 'the provider to use')
  .option('--model <name>', 'the model to use')
  .option('--api-base <url>', "the provider's base URL")
  .option('--api-key <key>', "the provider's API key (an environment variable is safer)")
  .option('-v, --verbose', 'show each phase')
  .action(async (prompt, options) => (await import('./run.js')).run(prompt, options));

try {
  await program.parseAsync();
} catch (error) {
  const { printable } = await import('./printable.js');
  process.stderr.write(`ganglion: ${printable(error instanceof Error ? error.message : String(error))}\n`);
  process.exitCode = 1;
}
