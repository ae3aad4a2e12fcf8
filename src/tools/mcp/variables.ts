import { homedir } from 'node:os';
import type { McpServerSettings } from '../../config/settings/mcp.js';

const REFERENCE = /\$\{(?:env:)?([A-Za-z_]\w*)(?::-([^}]*))?\}/g;

/**
 * Fills in `${NAME}`, `${env:NAME}` and `${NAME:-default}`, which is how the JSON of other clients keeps secrets
 * and paths out of the file. `own` comes before our environment, and a reference to nothing stays as it is.
 */
function fill(text: string, own: Record<string, string> = {}): string {
  const known = new Map(
    Object.entries({ workspaceFolder: process.cwd(), userHome: homedir(), ...process.env, ...own }),
  );
  return text.replace(REFERENCE, (whole, name: string, fallback?: string) =>
    fallback === undefined ? (known.get(name) ?? whole) : known.get(name) || fallback,
  );
}

/** A path may also start with `~`, which no shell is there to expand. */
export function fillPath(path: string): string {
  return fill(path).replace(/^~(?=$|[/\\])/, homedir);
}

/** A server's settings with their references filled in. A value that was copied from our environment is left alone. */
export function withVariables(settings: McpServerSettings): McpServerSettings {
  const fillEach = (values: Record<string, string>) =>
    Object.fromEntries(
      Object.entries(values).map(([key, value]) => [key, value === process.env[key] ? value : fill(value)]),
    );
  const { command, args, cwd, url, headers } = settings;
  const env = fillEach(settings.env);
  return {
    ...settings,
    command: command && fillPath(command),
    // The argument of `sh -c` may refer to the server's own variables.
    args: args.map((argument) => fill(argument, env)),
    env,
    cwd: cwd && fillPath(cwd),
    url: url && fill(url),
    headers: fillEach(headers),
  };
}
