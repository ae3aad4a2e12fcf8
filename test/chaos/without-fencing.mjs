// Imported first by each node of a trial: Redis then takes any node's writes to a journal, whoever owns it.
import { RedisClient } from '../../dist/store/redis/client.js';
import { JOURNAL_SCRIPT } from '../../dist/store/redis/journal-script.js';

const FENCE = /^if not owns then return .*? end$/m;
if (!FENCE.test(JOURNAL_SCRIPT)) throw new Error('The journal script has changed. Find its fence anew.');

const { script } = RedisClient.prototype;
RedisClient.prototype.script = function (name, lua, ...rest) {
  return script.call(this, name, lua === JOURNAL_SCRIPT ? lua.replace(FENCE, '') : lua, ...rest);
};
