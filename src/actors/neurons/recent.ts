import { z } from 'zod';
import { type Capability, capabilitySchema } from '../../protocol/frames.js';
import { narrowestAudienceOf } from '../../protocol/identity.js';
import type { Principal } from '../../protocol/request.js';
import type { Audience } from '../../protocol/tasks.js';
import type { Store } from '../../store/store.js';
import type { Clock } from '../../util/clock.js';
import { bytesOf, withShortDescription } from './admission.js';
import { type NeuronEntry, offeredSchema } from './directory.js';
import { organisationOf } from './ownership.js';

const DAY_MS = 24 * 3_600_000;
const REMEMBER_MS = 30 * DAY_MS;
const MAX_RECENT_TOOLS = 2_000;
const MAX_RECENT_BYTES = 16 * 1024 * 1024;

const notesSchema = z.array(z.object({ capability: capabilitySchema, at: z.number() }));

type Note = z.output<typeof notesSchema>[number];
type Offered = NeuronEntry['capabilities'];

/** What neurons have lately offered as tools, for runs that are resumed while they are away. Each audience has one entry. */
export class RecentTools {
  #isConverted = false;

  constructor(
    private readonly store: Store,
    private readonly clock: Clock,
  ) {}

  async remember(offered: Offered): Promise<void> {
    if (!offered.some(({ capability }) => capability.description)) return;
    for (const audience of new Set(offered.map(({ audience }) => audience))) {
      const own = offered.filter((each) => each.audience === audience);
      await this.#add(
        audience,
        own.map(({ capability }) => withShortDescription(capability)),
      );
    }
  }

  async offeredTo(audiences: Audience[]): Promise<Offered> {
    if (!this.#isConverted) await this.#convert();
    const lists = audiences.map(async (audience) =>
      this.#notesIn(await this.#table.get(audience)).map(({ capability }) => ({ capability, audience })),
    );
    return (await Promise.all(lists)).flat();
  }

  /** Erases what was offered to this user alone. */
  async forget(user: Principal): Promise<void> {
    if (!this.#isConverted) await this.#convert();
    if (user.userId !== undefined) await this.#table.delete(narrowestAudienceOf(user));
  }

  get #table() {
    return this.store.table('recent-tools');
  }

  async #add(audience: Audience, capabilities: Capability[]): Promise<void> {
    const at = this.clock.now();
    for (;;) {
      const stored = await this.#table.get(audience);
      const notes = new Map(this.#notesIn(stored).map((note) => [keyOf(note.capability), note]));
      // Most registrations repeat what is known, so a fleet that connects at once does not compete to write.
      const news = capabilities.filter(
        (capability) => !isFresh(notes.get(keyOf(capability)), capability, at),
      );
      if (news.length === 0) return;
      for (const capability of news) notes.delete(keyOf(capability));
      const all = [...news.map((capability) => ({ capability, at })), ...notes.values()];
      const json = JSON.stringify(withinLimits(all));
      if (await this.#table.replace(audience, stored, json, { ttlMs: REMEMBER_MS })) return;
    }
  }

  #notesIn(json = '[]'): Note[] {
    const since = this.clock.now() - REMEMBER_MS;
    return notesSchema.safeParse(JSON.parse(json)).data?.filter(({ at }) => at > since) ?? [];
  }

  /** Release 0.1 kept an entry for each neuron, and did not tell a user from a namesake in another organisation. */
  async #convert(): Promise<void> {
    const byNeuron = this.store.table('recent-neurons');
    for (const [neuronId, json] of await byNeuron.entries()) {
      const orgId = await organisationOf(this.store, neuronId);
      const offered = offeredSchema.safeParse(JSON.parse(json)).data ?? [];
      await this.remember(
        offered.map(({ capability, audience }) => ({
          capability,
          audience:
            capability.scope === 'any'
              ? audience
              : narrowestAudienceOf({ userId: capability.scope.onBehalfOf, orgId }),
        })),
      );
      await byNeuron.delete(neuronId);
    }
    this.#isConverted = true;
  }
}

function withinLimits(newestFirst: Note[]): Note[] {
  let bytes = 0;
  return newestFirst.slice(0, MAX_RECENT_TOOLS).filter(({ capability }) => {
    bytes += bytesOf('', [capability]);
    return bytes <= MAX_RECENT_BYTES;
  });
}

/** Neurons of one type may claim different things, of which the strictest holds. So each set of claims is kept. */
function keyOf({
  type,
  sideEffect,
  idempotent,
  requiresApproval,
  checksInput,
  description,
}: Capability): string {
  return JSON.stringify([type, sideEffect, idempotent, requiresApproval, checksInput, Boolean(description)]);
}

function isFresh(note: Note | undefined, capability: Capability, now: number): boolean {
  const shown = ({ description, inputSchema }: Capability) => JSON.stringify([description, inputSchema]);
  return note !== undefined && note.at > now - DAY_MS && shown(note.capability) === shown(capability);
}
