import { expect, test } from 'vitest';
import { fromSdkError, fromStreamError } from '../../src/providers/errors.js';
import { lengthsIn, outputLimitIn, refusalOf } from '../../src/providers/refusals.js';
import { isSystemFailure } from '../../src/providers/retry.js';

const errorOf = (status, message, more = {}) =>
  fromSdkError({ status, message, error: { message, ...more } }, { provider: 'p' });
const sorted = (...given) => refusalOf(errorOf(...given));

test.each([
  ['too-long', 400, 'prompt is too long: 210000 tokens > 200000 maximum'],
  ['too-long', 400, 'No.', { code: 'context_length_exceeded' }],
  [
    'too-long',
    400,
    'The input token count (1200000) exceeds the maximum number of tokens allowed (1048576).',
  ],
  ['too-long', 400, "'max_tokens' is too large: 8192. This model's maximum context length is 16384 tokens"],
  ['too-long', 429, 'Request too large for m on tokens per min (TPM): Limit 30000, Requested 45000.'],
  ['too-long', 500, 'the request exceeds the available context size'],
  [
    'too-long',
    400,
    'Provider returned error',
    { metadata: { raw: 'Input is too long for requested model.' } },
  ],
  ['output-limit', 400, 'max_tokens: 64000 > 32000, which is the maximum allowed number of output tokens'],
  [
    'media',
    400,
    'messages.2.content.0.tool_result.content.0.image.source.base64: image exceeds 5 MB maximum',
  ],
  ['media', 404, 'No endpoints found that support image input'],
  ['reasoning', 400, 'messages.1.content.0: Invalid `signature` in `thinking` block.'],
  ['reasoning', 400, 'Function call is missing a thought_signature in functionCall parts.'],
  ['parameter', 400, 'thinking.block_binding: Extra inputs are not permitted'],
  ['parameter', 400, "Unsupported parameter: 'max_tokens' is not supported with this model."],
  ['tool', 400, "Invalid schema for function 'upload-image': array schema missing items"],
  ['filtered', 400, 'No.', { code: 'content_filter' }],
  ['filtered', 403, 'm requires moderation. Your input was flagged for violence'],
  ['no-credit', 400, 'Your credit balance is too low to access the API.'],
  ['no-credit', 402, 'No.'],
  ['no-credit', 429, 'No.', { details: { error_code: 'enforced_spend_limit_reached' } }],
  ['unknown', 413, 'Payload Too Large'],
  ['unknown', 400, 'Bad Request'],
  ['too-long', 400, 'Prompt exceeds max length'],
  ['too-long', 400, 'max_tokens must be at least 1, got -1247.'],
  [
    'too-long',
    400,
    'The prompt (length 7000) is longer than the maximum model length of 6000. For image inputs…',
  ],
  ['too-long', 422, '`inputs` tokens + `max_new_tokens` must be <= 6000.'],
  ['parameter', 400, 'Unknown parameter: seed. See the documentation at https://example.test/files/vision'],
  [
    'parameter',
    422,
    'No.',
    { detail: [{ loc: ['body', 'user'], msg: 'Extra inputs are not permitted', input: 'credit balance' }] },
  ],
  [
    'tool',
    422,
    'No.',
    { message: { detail: [{ loc: ['body', 'tools', 2, 'function'], msg: 'Field required' }] } },
  ],
  ['tool', 404, 'No endpoints found that support tool use.'],
  ['media', 500, 'failed to process inputs: image: unknown format'],
  ['media', 500, 'Failed to load image or audio file'],
  ['filtered', 451, 'It is blocked.', { type: 'censorship_blocked' }],
  ['filtered', 400, 'System detected potentially unsafe or sensitive content in input or generation.'],
  [undefined, 500, 'The content filter is down'],
  [undefined, 429, 'You exceeded your current quota of tokens per minute. Retry in 20s.'],
  [undefined, 401, 'Invalid signature'],
  [undefined, 403, 'The request signature does not match'],
  [undefined, 404, 'The model image-1 does not exist'],
  [undefined, 503, 'context deadline exceeded'],
])('%s: %i %s', (cause, ...given) => {
  expect(sorted(...given)?.cause).toBe(cause);
  if (cause) expect(errorOf(...given).retryable).toBe(false);
});

test.each([
  ['prompt is too long: 210000 tokens > 200000 maximum', 200_000, 210_000],
  [
    "This model's maximum context length is 16,384 tokens. However, your messages resulted in 20000 tokens.",
    16_384,
    20_000,
  ],
  [
    'The maximum context length is 8192 tokens. However, you requested 9000 tokens (5000 in the messages, 4000 in the completion).',
    8_192,
    5_000,
  ],
  ['input length and `max_tokens` exceed context limit: 190000 + 64000 > 200000', 200_000, 190_000],
  [
    'The input token count (1200000) exceeds the maximum number of tokens allowed (1048576).',
    1_048_576,
    1_200_000,
  ],
  ['prompt token count of 7000 exceeds the limit of 6000', 6_000, 7_000],
  ['Input length 7000 exceeds the maximum allowed input length of 6000 tokens.', 6_000, 7_000],
  ['Prompt contains 7000 tokens, too large for model with 6000 maximum context length', 6_000, 7_000],
  ['The prompt (length 7000) is longer than the maximum model length of 6000.', 6_000, 7_000],
  ['`inputs` tokens + `max_new_tokens` must be <= 6000. Given: 7000 `inputs` tokens', 6_000, 7_000],
  ['Range of input length should be [1, 30720]', 30_720, undefined],
  ['Your input exceeds the context window of this model.', undefined, undefined],
])('the lengths in "%s"', (said, limit, used) => {
  expect(lengthsIn(sorted(400, said))).toEqual({ limit, used });
});

test.each([
  ['max_tokens: 64000 > 32000, which is the maximum for claude-opus-4-1-20250805', 32_000],
  ['Invalid max_tokens value, the valid range of max_tokens is [1, 8192]', 8_192],
  [
    'maxOutputTokens value of 100000 but the supported range is from 1 (inclusive) to 8193 (exclusive)',
    8_192,
  ],
])('the output limit in "%s"', (said, limit) => {
  expect(outputLimitIn(sorted(400, said))).toBe(limit);
});

test.each([
  ['PROVIDER_AUTH', 'credentials', 400, 'Incorrect API key provided: xa***.'],
  ['PROVIDER_AUTH', 'credentials', 400, 'API key not valid. Please pass a valid API key.'],
  ['PROVIDER_REJECTED', 'not available', 400, 'Model Not Exist'],
  ['PROVIDER_REJECTED', 'not available', 400, 'acme/large is not a valid model ID'],
  ['PROVIDER_REJECTED', 'not available', 400, 'The model `m-vision` has been decommissioned.'],
  ['PROVIDER_REJECTED', 'not available', 400, 'User location is not supported for the API use.'],
  ['PROVIDER_REJECTED', 'not available', 404, 'Not Found'],
  ['PROVIDER_UNAVAILABLE', 'try again', 400, 'Failed to call a function.', { code: 'tool_use_failed' }],
])('no fault of the prompt: %s (%s) for %i %s', (code, told, ...given) => {
  const error = errorOf(...given);
  expect(error).toMatchObject({
    code,
    userMessage: expect.stringContaining(told),
    retryable: code === 'PROVIDER_UNAVAILABLE',
  });
  expect(refusalOf(error)).toBeUndefined();
  expect(isSystemFailure(error)).toBe(true);
});

test.each([
  ['filtered', { code: 'data_inspection_failed', message: 'No.' }],
  ['filtered', { code: 'invalid_prompt', message: 'We have limited access to this for safety reasons.' }],
  ['too-long', { code: 'invalid_parameter_error', message: 'Range of input length should be [1, 30720]' }],
  [undefined, { code: 'server_error', message: 'Something went wrong.' }],
])('%s inside a stream: %o', (cause, error) => {
  expect(refusalOf(fromStreamError('p', error))?.cause).toBe(cause);
});
