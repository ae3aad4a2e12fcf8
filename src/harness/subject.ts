import type { Protocol, ProviderPlugin } from '../config/plugin.js';
import type { AuditEnvelope } from '../protocol/audit.js';
import { GanglionError } from '../protocol/errors.js';
import type { WireChunk } from '../protocol/wire.js';
import { sourceOf } from '../providers/plugin/captured.js';
import { type ExchangeResult, runExchange } from '../providers/plugin/exchange.js';
import { BUILT_IN_PLUGINS, pluginFor } from '../providers/plugins.js';
import type { FixtureScenario } from './fixture.js';

/** A fixture, with the plugin that it puts to the test. */
export interface Subject {
  fixture: FixtureScenario;
  plugin: ProviderPlugin;
  protocol: Protocol;
  envelope: AuditEnvelope;
}

export function subjectOf(fixture: FixtureScenario, own: readonly ProviderPlugin[]): Subject {
  const plugin = pluginFor(fixture.plugin, own);
  if (!plugin) {
    const known = new Set([...own, ...BUILT_IN_PLUGINS].map(({ family }) => family));
    const message = `There is no plugin "${fixture.plugin}". Use one of ${[...known].join(', ')}, or add yours to "plugins" in the configuration or with withPlugins().`;
    throw new GanglionError('INVALID_INPUT', message);
  }
  const protocol = plugin.protocols.find(({ name }) => name === fixture.protocol);
  if (!protocol) {
    const known = plugin.protocols.map(({ name }) => name).join(', ');
    const message = `The plugin "${plugin.family}" has no protocol "${fixture.protocol}". Use one of ${known}.`;
    throw new GanglionError('INVALID_INPUT', message);
  }
  const envelope = {
    request_id: 'test-request',
    organization_id: 'test-organization',
    access_model: fixture.expectedAudit?.access_model ?? 'test-model',
    provider: { id: plugin.family, name: plugin.family },
    protocol: { id: protocol.name, name: protocol.name, capability: protocol.capability },
  };
  return { fixture, plugin, protocol, envelope };
}

/** Relays the fixture's call as a route relays a live one. */
export function relay(
  { fixture, ...subject }: Subject,
  write: (chunk: WireChunk) => void,
): Promise<ExchangeResult> {
  return runExchange({ ...subject, isStreaming: fixture.streaming, source: sourceOf(fixture), write });
}
