import type { BuiltinGroup } from '../host.js';

export const builtins: BuiltinGroup = () => ({});
