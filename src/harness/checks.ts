import type { WireChunk } from '../protocol/wire.js';
import { eventsOf } from '../providers/plugin/captured.js';
import { compareExactly, comparePartially, type Mismatch } from './assertions.js';
import type { FixtureScenario } from './fixture.js';
import type { Finding } from './results.js';
import { relay, type Subject } from './subject.js';

/** The wire adapter by itself. */
export async function checkWire({ fixture, plugin, protocol, envelope }: Subject): Promise<Finding> {
  const requestId = envelope.request_id;
  const options = { requestId, isStreaming: fixture.streaming, protocol: protocol.name };
  const wire = await plugin.createWireAdapter(options);
  const chunks: WireChunk[] = [];
  for (const event of eventsOf(fixture, requestId, protocol).events)
    chunks.push(...(await wire.fromProviderEvent(event)));
  return { mismatches: compareWire(chunks, fixture) };
}

/** The auditor by itself. */
export async function checkAudit({ fixture, plugin, protocol, envelope }: Subject): Promise<Finding> {
  if (!fixture.expectedAudit) return { skipped: 'no expectedAudit' };
  const { ending } = eventsOf(fixture, envelope.request_id, protocol);
  const record = await plugin.auditor.auditResponse(envelope, ending);
  return { mismatches: comparePartially(record, fixture.expectedAudit, 'audit') };
}

/** Both together, and the text, on the code that serves the routes. */
export async function checkPipeline(subject: Subject): Promise<Finding> {
  const { fixture, protocol } = subject;
  const chunks: WireChunk[] = [];
  const { text, auditRecord } = await relay(subject, (chunk) => void chunks.push(chunk));
  const mismatches = [
    ...compareWire(chunks, fixture),
    ...comparePartially(auditRecord, fixture.expectedAudit ?? {}, 'audit'),
  ];
  if (!protocol.textOf && fixture.expectedText !== '')
    return { mismatches, note: `text skipped: ${protocol.name} has no textOf` };
  return { mismatches: [...compareExactly(text, fixture.expectedText, 'text'), ...mismatches] };
}

function compareWire(chunks: WireChunk[], fixture: FixtureScenario): Mismatch[] {
  const [first] = chunks;
  const bodies = chunks.map(({ body }) => body);
  return [
    ...comparePartially(bodies, fixture.expectedWire, 'wire'),
    ...compareExactly(first?.status, fixture.expectedStatus, 'status'),
    ...comparePartially(lowerCased(first?.headers), lowerCased(fixture.expectedHeaders), 'headers'),
    ...chunks.flatMap(({ done = false }, index) =>
      compareExactly(done, index === chunks.length - 1, `wire[${index}].done`),
    ),
  ];
}

function lowerCased(headers: Record<string, string> = {}): Record<string, string> {
  return Object.fromEntries(Object.entries(headers).map(([name, value]) => [name.toLowerCase(), value]));
}
