import type { Auditor } from '../protocol/audit.js';
import type { ProviderAdapter } from '../protocol/model.js';
import type { WireAdapter, WireOptions } from '../protocol/wire.js';
import type { ProviderConfig } from './settings/providers.js';

/** The fields of a body that decide how much output it can get, each as a dotted path. */
export interface OutputFields {
  /** The spellings of the limit on one reply, in tokens. The first is the usual one. */
  limit: [string, ...string[]];
  /** The spellings of the number of replies. */
  replies?: string[];
}

/** One of a family's HTTP APIs. */
export interface Protocol {
  /** Such as `openai.chatCompletions`. */
  name: string;
  method: 'GET' | 'POST';
  /** Where `ganglion serve` offers it. `{model}` stands for a model's name. */
  paths: string[];
  capability: 'chat' | 'embed' | 'count' | 'models';
  /** Without it, a chat is not relayed for a caller who has a quota in dollars or tokens. */
  output?: OutputFields;
  /** Whether a request with this body gets a stream. Default: never. */
  streams?(body: Record<string, unknown>): boolean;
  /** The answer text that a provider's objects add up to. */
  textOf?(chunks: readonly unknown[]): string;
  /** Whether a stream with these objects came to its proper end. */
  isComplete?(chunks: readonly unknown[]): boolean;
}

/** A model family: an adapter that calls it, a wire adapter that speaks as it does, and an auditor. */
export interface ProviderPlugin {
  /** What `providers.<name>.type` and a fixture's `plugin` refer to. */
  family: string;
  protocols: Protocol[];
  createAdapter(options: ProviderConfig & { id: string }): ProviderAdapter;
  createWireAdapter(options: WireOptions): WireAdapter | Promise<WireAdapter>;
  auditor: Auditor;
}
