import { GoogleGenAI } from '@google/genai';
import type { ProviderConfig } from '../../config/settings/providers.js';

/**
 * The SDK, opened at the level of REST. Its `models` methods rebuild a body from the fields that they know,
 * which would drop parts of a forwarded request or of a model's `body` rule. Given no `retryOptions`, it never retries.
 */
export class RestClient extends GoogleGenAI {
  constructor({ apiKey, baseURL, apiVersion }: ProviderConfig) {
    // The SDK adds the version itself, so one that ends the address is taken off.
    const [, baseUrl, version] = /^(.*?)(?:\/(v1(?:alpha|beta)?))?\/?$/.exec(baseURL ?? '') ?? [];
    super({
      apiKey,
      vertexai: false,
      apiVersion: apiVersion ?? version,
      httpOptions: { baseUrl: baseUrl || undefined },
    });
  }

  request(request: Parameters<GoogleGenAI['apiClient']['request']>[0]): Promise<unknown> {
    return this.apiClient.request(request);
  }
}
