import { GanglionError, messageOf } from '../../protocol/errors.js';
import { brokenStream, fromSdkError, fromStreamError } from '../errors.js';
import { jsonOrText, numberAt, stringAt, valueAt } from '../plugin/fields.js';

/** Turns what an AI SDK model threw into our error. Its errors are told apart by name, as their classes are not ours to import. */
export function fromAiSdkError(thrown: unknown, provider: string): GanglionError {
  const status = numberAt(thrown, 'statusCode') ?? 0;
  if (status >= 400) return refusal(thrown, status, provider);
  const said = messageOf(thrown);
  switch (stringAt(thrown, 'name')) {
    case 'AI_LoadAPIKeyError':
      return new GanglionError('MISSING_API_KEY', `No API key for ${provider}. ${said}`, { cause: thrown });
    case 'AI_LoadSettingError':
    case 'AI_NoSuchModelError':
    case 'AI_NoSuchProviderError':
    case 'AI_InvalidArgumentError':
      return new GanglionError('INVALID_CONFIG', `Check providers.${provider} and its options: ${said}`, {
        cause: thrown,
      });
    // The package refuses these in the provider's place, so they are repaired as the provider's refusals are.
    case 'AI_UnsupportedFunctionalityError':
    case 'AI_InvalidPromptError':
      return fromStreamError(provider, { code: 400, message: said });
    case 'AI_InvalidResponseDataError':
    case 'AI_JSONParseError':
    case 'AI_TypeValidationError':
      return brokenStream(provider, `could not be read (${said.split(/\.?$|: Text|: Value/m)[0]})`);
    default:
      return fromSdkError(thrown, { provider, baseURL: URL.parse(stringAt(thrown, 'url') ?? '')?.origin });
  }
}

/** The `error` part of a stream, which holds either an error of the package's or the provider's own object. */
export function fromErrorPart(error: unknown, provider: string): GanglionError {
  return error instanceof Error || numberAt(error, 'statusCode')
    ? fromAiSdkError(error, provider)
    : fromStreamError(provider, valueAt(error, 'error') ?? error);
}

/** Gives the failure the shape that the official SDKs' errors have, so that one function sorts them all. */
function refusal(thrown: unknown, status: number, provider: string): GanglionError {
  const text = stringAt(thrown, 'responseBody') ?? '';
  const [body] = [jsonOrText(text)].flat();
  const error = valueAt(body, 'error') ?? body;
  const headers = new Headers();
  for (const name of ['retry-after', 'retry-after-ms']) {
    const value = stringAt(thrown, 'responseHeaders', name);
    if (value) headers.set(name, value);
  }
  // A package that does not know the body's shape gives only the status line as its message.
  const said = stringAt(error, 'message') ?? (stringAt(error) || text || messageOf(thrown));
  const fields = { status, headers, error, code: valueAt(error, 'code'), type: valueAt(error, 'type') };
  return fromSdkError(Object.assign(new Error(said), fields), { provider });
}
