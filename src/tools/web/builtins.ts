import type { BuiltinGroup } from '../host.js';
import { WebBackend } from './backend.js';
import { fetchUrl } from './fetch-url.js';
import { webSearch } from './search.js';
import { webFetch } from './web-fetch.js';

export const builtins: BuiltinGroup = ({ config, neurons }) => {
  const { search, ...access } = config.tools.web;
  const backend = new WebBackend(access);
  return {
    'fetch-url': fetchUrl(backend),
    'web-fetch': webFetch(backend, neurons),
    ...(search && { 'web-search': webSearch(search, access) }),
  };
};
