import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { ROOT } from '../support/folders.js';

const ENGINE =
  /^(engine\.ts|(actors|agent|auth|context|durable|machines|phases|plans|providers|registry|store)\/)/;
const REAL =
  /\b(Date\.now|new Date\(\)|performance\.now|setTimeout|setInterval|AbortSignal\.timeout|randomUUID)/;

/** The files that wait on something which no clock of ours moves. */
const ON_REAL_TIME = {
  'providers/errors.ts': "a date in a provider's Retry-After header",
  'providers/images/shrink.ts': 'a worker thread',
  'providers/stream-parser.ts': 'a socket',
  'providers/sdk-response.ts': 'a socket',
  'store/local/journals.ts': "files' mtimes",
  'store/local/lock.ts': "files' mtimes",
  'store/local/tables.ts': "another process's lock",
  'store/redis/client.ts': 'a socket',
  'store/vectors/local-fs.ts': "another process's lock",
};

test('the engine gets the time, timers and ids only from what it is given', () => {
  const found = readdirSync(join(ROOT, 'src'), { recursive: true })
    .map((file) => file.replaceAll('\\', '/'))
    .filter((file) => file.endsWith('.ts') && ENGINE.test(file))
    .filter((file) => REAL.test(readFileSync(join(ROOT, 'src', file), 'utf8')));
  expect(found.sort()).toEqual(Object.keys(ON_REAL_TIME).sort());
});
