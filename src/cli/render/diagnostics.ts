import type { Config } from '../../config/config.js';
import { messageOf } from '../../protocol/errors.js';
import type { Emitter, EngineEventType } from '../../protocol/events.js';
import { type Logger, silentLogger } from '../../protocol/logger.js';
import { isRecord } from '../../protocol/validation.js';
import { stringAt } from '../../providers/plugin/fields.js';
import type { Style, Terminal } from './terminal.js';

const LEVELS = [
  ['error', 'error', 'red'],
  ['warn', 'warning', 'yellow'],
  ['info', 'info', 'dim'],
  ['debug', 'debug', 'dim'],
] as const;

/** Fields that tell requests apart in a server's log, and tell a person at a terminal nothing. */
const CORRELATION = ['traceId', 'sessionId', 'requestId', 'runId'];

/** Logs as sentences on stderr. A warning that a request repeats, as at each of its steps, is shown once. */
export function terminalLogger(terminal: Terminal, level: Config['logLevel']): Logger {
  const log = { ...silentLogger };
  let warned: { requestId?: string; lines: Set<string> } = { lines: new Set() };
  for (const [name, label, style] of LEVELS.slice(0, LEVELS.findIndex(([name]) => name === level) + 1)) {
    log[name] = (meta, message = '') => {
      const details = Object.entries(meta)
        .filter(([key, value]) => value !== undefined && !CORRELATION.includes(key))
        .map(([key, value]) => [key, textOf(value)] as const)
        .filter(([, text]) => !message.includes(text))
        .map(([key, text]) => `${key}: ${text}`);
      const line = `${label}: ${message}${details.length > 0 ? ` (${details.join(', ')})` : ''}`;
      const requestId = stringAt(meta, 'requestId');
      if (name === 'warn' && requestId !== undefined) {
        if (warned.requestId !== requestId) warned = { requestId, lines: new Set() };
        if (warned.lines.has(line)) return;
        warned.lines.add(line);
      }
      terminal.note(line, style);
    };
  }
  return log;
}

/** Shows `warning` events, which say what the engine changed or left out. */
export function warningEmitter(log: Logger): Emitter {
  return {
    emit({ type, requestId, payload: { message, ...details } }) {
      if (type === 'warning') log.warn({ ...details, requestId }, messageOf(message));
    },
  };
}

/** `--debug`: one line for each event. */
export function terminalEmitter(terminal: Terminal): Emitter {
  return {
    emit({ timestamp, phase, stepId, agent, type, payload }) {
      const time = new Date(timestamp).toISOString().slice(11, -1);
      const place = [phase, stepId, agent].filter(Boolean).join('/');
      terminal.note(`${time} ${place} ${type} ${JSON.stringify(payload)}`, styleOf(type));
    },
  };
}

function styleOf(type: EngineEventType): Style {
  if (type === 'error' || type === 'budget_exhausted') return 'red';
  if (/warning|retry|fallback/.test(type)) return 'yellow';
  if (type.startsWith('llm_')) return 'magenta';
  return type.startsWith('tool_') ? 'cyan' : 'dim';
}

/** An error is shown by its message, without its stack. */
function textOf(value: unknown): string {
  return isRecord(value) && typeof value.message === 'string' ? value.message : messageOf(value);
}
