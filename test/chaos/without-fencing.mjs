// Imported first by each node of a trial: Redis then takes any node's writes to a journal, whoever owns it.
import { Redis } from 'ioredis';

const FENCE = /^if not owns then return .*? end$/m;

const { defineCommand } = Redis.prototype;
Redis.prototype.defineCommand = function (name, definition) {
  return defineCommand.call(this, name, { ...definition, lua: definition.lua.replace(FENCE, '') });
};
