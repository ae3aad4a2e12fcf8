import { z } from 'zod';
import type { Config } from '../config/config.js';
import {
  type CheckContext,
  HOOK_POINTS,
  type HookEvent,
  type HookHandler,
  type HookListener,
  type HookOptions,
  type HookPoint,
  type HookRegistry,
  hookOptionsSchema,
} from '../protocol/hooks.js';
import { callback, parseOrThrow } from '../protocol/validation.js';

interface Listener {
  hear(event: HookEvent): unknown;
}

export interface Handler extends Required<HookOptions> {
  decide(event: HookEvent, context: CheckContext): unknown;
}

const hookSchema = z.object({ point: z.enum(HOOK_POINTS), hook: callback() });
const NONE: readonly never[] = [];

/** The listeners and handlers at the fourteen points around the phases. */
export class Hooks implements HookRegistry {
  readonly #listeners = new Map<HookPoint, readonly Listener[]>();
  readonly #handlers = new Map<HookPoint, readonly Handler[]>();

  constructor(private readonly config: Config['hooks']) {}

  subscribe<Point extends HookPoint>(point: Point, listener: HookListener<Point>): () => void {
    parseOrThrow(hookSchema, { point, hook: listener }, 'INVALID_CONFIG', 'hook');
    const entry: Listener = { hear: listener };
    this.#listeners.set(point, [...this.listenersAt(point), entry]);
    return () => remove(this.#listeners, point, entry);
  }

  register<Point extends HookPoint>(
    point: Point,
    handler: HookHandler<Point>,
    options: HookOptions = {},
  ): () => void {
    parseOrThrow(hookSchema, { point, hook: handler }, 'INVALID_CONFIG', 'hook');
    const {
      id = handler.name || 'unnamed',
      priority,
      timeout = this.config.writeHookTimeout,
      failureBehavior = this.config.failureBehavior,
    } = parseOrThrow(hookOptionsSchema, options, 'INVALID_CONFIG', 'hook options');
    const entry: Handler = { id, priority, timeout, failureBehavior, decide: handler };
    this.#handlers.set(
      point,
      [...this.handlersAt(point), entry].sort((a, b) => a.priority - b.priority),
    );
    return () => remove(this.#handlers, point, entry);
  }

  has(point: HookPoint): boolean {
    return this.listenersAt(point).length > 0 || this.handlersAt(point).length > 0;
  }

  listenersAt(point: HookPoint): readonly Listener[] {
    return this.#listeners.get(point) ?? NONE;
  }

  /** In the order that they run. A list is never changed in place, so a hook may add and remove hooks. */
  handlersAt(point: HookPoint): readonly Handler[] {
    return this.#handlers.get(point) ?? NONE;
  }
}

function remove<Entry>(lists: Map<HookPoint, readonly Entry[]>, point: HookPoint, entry: Entry): void {
  lists.set(point, lists.get(point)?.filter((other) => other !== entry) ?? NONE);
}
