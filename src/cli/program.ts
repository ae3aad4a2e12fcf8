import { Command, CommanderError, Option } from 'commander';
import { EFFORTS } from '../protocol/efforts.js';
import { manifest } from '../util/own-package.js';
import { duration, list, timeLimit, wholeNumber } from './flag-values.js';

const { version } = manifest();

const repeated = (value: string, earlier: string[] = []): string[] => [...earlier, value];

// Each command loads its code only when it runs, so that --help stays quick.
const program = new Command('ganglion')
  .description('A runtime for LLM agents')
  .version(version)
  .showHelpAfterError();

/** A command that reads the configuration. */
const configured = (parent: Command, usage: string, description: string, isDefault = false): Command =>
  parent
    .command(usage, { isDefault })
    .description(description)
    .option('--config <file>', 'the configuration (default: ganglion.config.ts in this folder)')
    .option('--data-dir <folder>', 'the local store (default: .ganglion)');

program
  .command('init')
  .description('set up a project: ganglion.config.ts and .ganglion/')
  .addOption(
    new Option('--template <name>', 'how much to write').choices(['minimal', 'full']).default('minimal'),
  )
  .option('--force', 'overwrite existing files without asking')
  .option('--path <dir>', 'where to write (default: this folder)')
  .option('--provider <name>', 'the default provider, such as openai or anthropic', 'mock')
  .option('--no-examples', 'write no example descriptors')
  .action(async (options) => (await import('./init.js')).init(options));

const inspectable = (command: Command): Command =>
  command
    .addOption(
      new Option('--inspect-port <number>', "the inspector relay's port (default: a free one)")
        .argParser(wholeNumber)
        .implies({ inspect: true }),
    )
    .addOption(
      new Option('--inspect-text', 'let the inspector see text, which may hold secrets').implies({
        inspect: true,
      }),
    );

/** A command whose flags can choose the model. */
const withModel = (command: Command): Command =>
  command
    .option('--provider <name>', 'the provider to use')
    .option('--model <name>', 'the model to use')
    .addOption(new Option('--effort <level>', 'how hard the model should think').choices(EFFORTS))
    .addOption(new Option('--api <name>', "which of OpenAI's APIs to call").choices(['chat', 'responses']))
    .option('--api-base <url>', "the provider's base URL")
    .option('--api-key <key>', "the provider's API key (an environment variable is safer)")
    .option('--organization <id>', "the provider's organisation")
    .option('--project <id>', "the provider's project")
    .option(
      '--provider-timeout <ms>',
      'how long to wait for a model to begin its reply, in milliseconds',
      wholeNumber,
    );

/** A command that talks to the agent. */
const agentCommand = (name: string, description: string): Command =>
  withModel(inspectable(configured(program, name, description)))
    .option('--inspect', 'print the address of a page that feeds the Stately inspector')
    .option('--session <id>', 'use this session')
    .addOption(new Option('--resume', 'continue the most recent session').conflicts('session'))
    .option('--timeout <ms>', 'how long a request may take, in milliseconds or as 90s or 5m', timeLimit)
    .option('--plan-mode', 'show a plan for review before anything runs')
    .option('--no-validation', 'let no model judge the answer, and retry nothing')
    .option('--record <dir>', 'write each model call to this folder as a fixture')
    .option('--markdown', 'render Markdown (default: on a terminal with colour)')
    .option('--no-markdown', 'print the answer as it is written')
    .option('--no-color', 'use no colour, as with NO_COLOR; implies --no-markdown')
    .option('-v, --verbose', 'show each phase and its duration')
    .option('--debug', 'as --verbose, and show every engine event on stderr');

const run = agentCommand('run', 'run one prompt and stream the answer')
  .exitOverride()
  .showHelpAfterError('The flags are listed by: ganglion run --help')
  .argument('[prompt...]', 'what to ask (default: stdin); end it with - to wait for stdin')
  .option('--input <file>', 'read the prompt from this file')
  .option('--json', 'parse the prompt as JSON')
  .addOption(
    new Option('-o, --output <format>', 'what goes to stdout')
      .choices(['text', 'json', 'markdown'])
      .default('text'),
  )
  .option('--save-image <path>', 'save the images that the model makes to this file or folder')
  .option('-y, --yes', 'approve every tool call and plan without asking')
  .action(async (words, options) => (await import('./run.js')).run(words, options));

agentCommand('chat', 'talk to the agent, turn by turn')
  .option('--history', 'list the sessions and exit')
  .option('--export <file>', 'write a session to this Markdown file and exit')
  .action(async (options) => (await import('./chat/command.js')).chat(options));

const approval = program.command('approval').description('list and revoke saved approvals');
const approvalCode = () => import('./approvals/command.js');

const approvalCommand = (usage: string, description: string): Command =>
  configured(approval, usage, description)
    .addOption(new Option('--scope <scope>', 'only those saved for this').choices(['project', 'user']))
    .option('--json', 'print one JSON document');

approvalCommand('list', 'list saved approvals').action(async (options) =>
  (await approvalCode()).listApprovals(options),
);
approvalCommand('revoke <id>', 'revoke one saved approval').action(async (id, options) =>
  (await approvalCode()).revokeApproval(id, options),
);
approvalCommand('clear', 'revoke saved approvals').action(async (options) =>
  (await approvalCode()).clearApprovals(options),
);

withModel(configured(program, 'check', 'report what is wrong with descriptor files or, with --live, models'))
  .argument('[dir]', 'a descriptor folder or file (default: registry.descriptorPaths, else .ganglion)')
  .option('--live', 'call each configured model with your key, which costs a little')
  .option('--json', 'print one JSON document')
  .action(async (dir, options) => {
    const { live, config: _config, dataDir: _dataDir, json: _json, ...modelFlags } = options;
    if (live && dir !== undefined) throw new Error('--live checks models and takes no folder. Use --config.');
    if (live) return (await import('./live-check/command.js')).checkLive(options);
    if (Object.keys(modelFlags).length > 0) throw new Error('The flags that choose a model need --live.');
    return (await import('./check.js')).check(dir, options);
  });

const serverCommand = (name: string, description: string): Command =>
  configured(program, name, description)
    .option('--port <number>', '0 picks a free one (default: 7070)', wholeNumber)
    .option('--host <address>', 'the address to listen on (default: 127.0.0.1)')
    .option('--metrics-port <number>', 'also serve /metrics on this port, with no token', wholeNumber)
    .option('--drain-delay <duration>', 'after a signal, how long to take work while not ready', timeLimit)
    .option('--drain-timeout <duration>', 'how long runs then have to finish (default: 20s)', timeLimit)
    .option('--record <dir>', 'write each model call to this folder as a fixture');

serverCommand('serve', 'serve sessions, tasks, neurons and providers over HTTP').action(async (options) =>
  (await import('./serve.js')).serve(options),
);

inspectable(serverCommand('inspect', 'serve, and feed the Stately inspector'))
  .action(async (options) => (await import('./serve.js')).serve({ ...options, inspect: true }))
  .command('export <machine>')
  .description("print a statechart for Stately's editor, or as a Mermaid diagram")
  .addOption(new Option('--format <format>', 'what to print').choices(['json', 'mermaid']).default('json'))
  .action(async (name, options) => (await import('./export-machine.js')).exportMachine(name, options));

program
  .command('test')
  .description('check provider plugins against fixtures (default: wire, audit and pipeline)')
  .option('--fixtures <dir>', 'where to look for *.fixture.ts files (default: ./plugins)')
  .option('--plugin <name>', 'only this family: openai, claude, gemini, ollama or one of your own')
  .option('--protocol <name>', 'only this protocol, such as openai.responses')
  .option('--tag <tag>', 'only fixtures with this tag; repeat it for any of several', repeated)
  .option('--wire', 'check the wire format')
  .option('--audit', 'check the audit record')
  .option('--pipeline', 'check text, wire format and audit record on the code that serves the routes')
  .option('--roundtrip', "check that the provider's SDK can read the wire output")
  .option('--junit <file>', 'also write a JUnit XML report')
  .option('--timeout <duration>', 'how long one check may take (default: 30s)', duration)
  .option(
    '--config <file>',
    'the configuration, for its plugins (default: ganglion.config.ts in this folder)',
  )
  .option('-v, --verbose', 'show diffs on failure')
  .action(async (options) => (await import('./test.js')).test(options));

const token = program.command('token').description('issue and revoke tokens');
const tokenCode = () => import('./token.js');
token.addHelpText('after', '\nThe flags for issuing are listed by: ganglion token issue --help');

configured(token, 'issue', 'print a new token (the default)', true)
  .option('--service', 'for one of your own processes, which may serve core/*')
  .option('--user <id>', 'for this user')
  .option('--org <id>', 'for this organisation')
  .option('--desktop', "for the user's desktop app, which may serve desktop/*")
  .option('--allow <patterns...>', 'other capabilities that it may serve, such as "examples/*"', list)
  .option('--uses <uses...>', 'of neuron, sessions, tasks, providers, admin (default: neuron)', list)
  .option('--scopes <scopes...>', 'the tool scopes of its requests', list)
  .option('--models <patterns...>', 'the models that it may use on the provider routes (default: all)', list)
  .option('--expires <duration>', 'its lifetime, such as 12h (default: 30d)', duration)
  .action(async (options) => (await tokenCode()).issue(options));

configured(token, 'revoke <token-or-id>', 'revoke a token, and drop the neurons that use it').action(
  async (tokenOrId, options) => (await tokenCode()).revoke(tokenOrId, options),
);

configured(token, 'revoke-capability <type>', 'take a capability away from every neuron')
  .option('--reason <text>', 'what the neurons are told')
  .action(async (type, options) => (await tokenCode()).revokeCapability(type, options));

configured(token, 'restore-capability <type>', 'let neurons register a revoked capability again').action(
  async (type, options) => (await tokenCode()).restoreCapability(type, options),
);

const tasks = program.command('tasks').description('run and manage tasks on the running server');
const tasksCode = () => import('./tasks/commands.js');

const taskCommand = (usage: string, description: string): Command =>
  configured(tasks, usage, description)
    .addOption(
      new Option('--url <url>', 'the server (default: the one that serves this folder)').env('GANGLION_URL'),
    )
    .addOption(
      new Option('--token <token>', 'default: one made from the configuration').env('GANGLION_TOKEN'),
    )
    .option('--json', 'print one JSON document');

for (const [name, description] of [
  ['run', 'submit a task and print its output; Ctrl+C cancels it'],
  ['submit', 'queue a task and print its id'],
] as const) {
  taskCommand(name, description)
    .argument('<type>', 'the capability, such as core/echo')
    .argument('[input]', 'JSON, or - for stdin')
    .option('--file <path>', 'read the input from this JSON file')
    .option('--id <id>', 'submitting the same id again joins that task')
    .option('--user <id>', 'the user whom it is for')
    .option('--org <id>', 'the organisation that it is for')
    .option('--max-attempts <number>', 'attempts before it is parked', wholeNumber)
    .option('--timeout <duration>', 'how long until it fails, such as 30s', duration)
    .action(async (type, input, options) => (await tasksCode())[name](type, input, options));
}

taskCommand('list', 'list tasks')
  .option('--status <status>', 'pending, assigned, running, completed, failed, cancelled or parked')
  .option('--type <type>', 'only those for this capability')
  .option('--user <id>', "only this user's")
  .option('--org <id>', "only this organisation's")
  .option('--limit <number>', 'at most this many (default: 100)', wholeNumber)
  .action(async (options) => (await tasksCode()).list(options));

for (const [name, description] of [
  ['result', "wait for a task's output, showing its progress"],
  ['get', "show a task's state"],
  ['cancel', 'cancel a task that has not ended'],
  ['retry', 'queue a parked or failed task again'],
] as const) {
  taskCommand(`${name} <id>`, description).action(async (id, options) =>
    (await tasksCode())[name](id, options),
  );
}

/** Carries out one command line. How it went is left in `process.exitCode`. */
export async function execute(args: string[]): Promise<void> {
  try {
    await program.parseAsync(args, { from: 'user' });
  } catch (error) {
    if (!(error instanceof CommanderError)) {
      const { printable } = await import('../util/printable.js');
      process.stderr.write(
        `ganglion: ${printable(error instanceof Error ? error.message : String(error))}\n`,
      );
      process.exitCode ??= 1;
    } else if (error.exitCode !== 0) {
      (await import('./run.js')).refuseUsage(error.message, run.opts());
    }
  }
}
