import type { IncomingHttpHeaders } from 'node:http';

export interface Call {
  id?: string;
  name: string;
  input?: object;
}

/** One message of a request, in no family's dialect. A tool's result is a turn of its own. */
export interface Turn {
  role: 'user' | 'assistant' | 'tool';
  text: string;
  /** In base64. */
  images: string[];
  calls: Call[];
  callId?: string;
}

/** What a request asks, in no family's dialect. */
export interface Prompt {
  model: string;
  system: string;
  turns: Turn[];
  tools: { name: string; description?: string; schema: object }[];
  /** False if the request leaves the model no way to call a tool. */
  mayCall: boolean;
  maxOutput?: number;
}

export interface ServerOptions {
  /** The window of every model, in tokens. Each family has a default. */
  window?: number;
  /** How the server counts. Below the default of 4, it finds prompts longer than a client expects. */
  charactersPerToken?: number;
  /** Whose key the server takes the caller's to be. Reasoning that was sealed for another is refused. */
  account?: string;
  /** Lets models that have been shut down answer. */
  retiredModels?: boolean;
}

/** A request, as rules and scripts see it. */
export interface Asked extends Prompt {
  path: string;
  headers: IncomingHttpHeaders;
  /** The parsed JSON, as the client sent it. */
  body: ReturnType<typeof JSON.parse>;
  bytes: number;
  tokens: number;
  window: number;
  options: ServerOptions;
}

export interface Refusal {
  message: string;
  /** Default: 400. */
  status?: number;
  code?: string;
  param?: string;
  headers?: Record<string, string>;
}

/** What the model says. Each family adds its own reasoning, ids and signatures. */
export interface Reply {
  text?: string;
  calls?: Call[];
  /** Why the reply is not whole. Only Anthropic can `pause`, and Ollama calls every cut `length`. */
  cut?: 'length' | 'filter' | 'pause';
  /** Tokens that the model thinks for. If the request allows fewer, the reply is empty and cut. */
  thinks?: number;
}

/** A reply that is ready for the wire. `serial` is unique on its server. */
export interface Said extends Reply {
  text: string;
  calls: Required<Call>[];
  serial: number;
  outputTokens: number;
}

/** Gives the provider's words if the request breaks it. */
export type Rule = (asked: Asked) => string | Refusal | false | undefined;

/** One endpoint of one family. */
export interface Api {
  path: RegExp;
  window: number;
  read(body: Asked['body'], path: string): Prompt;
  /** By name, in the order in which they are checked. */
  rules: Record<string, Rule>;
  noCredit: Refusal;
  errorBody(refusal: Refusal): object;
  /** The body of a reply: an object for a whole one, or a list of the events to stream. */
  write(said: Said, asked: Asked): object | unknown[];
  /** It streams lines of JSON, and not server-sent events. */
  streamsLines?: boolean;
}

export const turn = (role: Turn['role'], rest: Partial<Turn>): Turn => ({
  role,
  text: '',
  images: [],
  calls: [],
  ...rest,
});

/** A text in two deltas, so that a client has to join them. */
export function halves(text: string): string[] {
  const characters = [...text];
  const middle = Math.ceil(characters.length / 2);
  return [characters.slice(0, middle).join(''), characters.slice(middle).join('')].filter(Boolean);
}
