import { type Config, isProviderSettings } from '../../config/config.js';
import { GanglionError } from '../../protocol/errors.js';
import { isCustomer } from '../../protocol/identity.js';
import { errorBodyOf } from '../../providers/errors.js';
import { refusalOf } from '../../providers/refusals.js';
import { mapStrings } from '../../util/map-strings.js';
import { discloseAndLog } from '../disclosure.js';
import type { ProviderCall } from './call.js';

const ADDRESS = /\b[a-z]{2,16}:\/\/[^\s"'<>]*[^\s"'<>.,;:)]|\b\d{1,3}(?:\.\d{1,3}){3}(?::\d+)?\b/g;
/** Each is looked for in the whole request, so later ones are withheld unseen. */
const MAX_ADDRESSES = 8;
const WITHHELD = '[address withheld]';
const NO_MODEL = 'The provider does not offer that model on this route. Check its name.';

/** What a relayed call's client is told of its failure: the upstream's own error body, or an error to be worded as one. */
export function toldError(call: ProviderCall, provider: string, thrown: unknown): unknown {
  const { node, identity, reply } = call;
  if (!isCustomer(identity)) return errorBodyOf(thrown) ?? thrown;
  const error = GanglionError.from(thrown);
  if (isAboutRequest(error)) {
    const scrub = withoutAddresses(call, node.host.config.providers[provider]);
    const body = errorBodyOf(error);
    return body ? mapStrings(body, scrub) : new Error(scrub(error.message));
  }
  const about = { err: error, url: reply.request.routeOptions.url };
  const told = discloseAndLog(identity, error.toJSON(), node.host.log, about);
  return new Error(error.details?.status === 404 ? NO_MODEL : told.message);
}

/** Some providers also answer 400 for the operator's key, account or credit. */
function isAboutRequest(error: GanglionError): boolean {
  const refusal = refusalOf(error);
  return error.code === 'PROVIDER_REJECTED' && refusal?.status !== undefined && refusal.cause !== 'no-credit';
}

/** A proxy may name its upstream in any error. An address that the caller sent, such as an image's, stays. */
function withoutAddresses(
  { request }: ProviderCall,
  entry: Config['providers'][string] | undefined,
): (text: string) => string {
  const host = entry && isProviderSettings(entry) ? URL.parse(entry.baseURL ?? '')?.host : undefined;
  let sent: string | undefined;
  let count = 0;
  const isOwn = (address: string) => {
    sent ??= JSON.stringify(request.body);
    return count++ < MAX_ADDRESSES && sent.includes(address);
  };
  return (text) => {
    const rest = text.replace(ADDRESS, (address) => (isOwn(address) ? address : WITHHELD));
    // A bare name such as `ollama` is also a word.
    return host && /[.:]/.test(host) ? rest.replaceAll(host, WITHHELD) : rest;
  };
}
