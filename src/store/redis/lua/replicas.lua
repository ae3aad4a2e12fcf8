-- Makes a write that leaves nothing behind. WAIT covers all that came before its own connection's last write.
--
-- KEYS: a key that nothing else uses.

-- A script that has removed something may write though Redis is full.
redis.call('DEL', KEYS[1])
redis.call('SET', KEYS[1], '')
return redis.call('DEL', KEYS[1])
