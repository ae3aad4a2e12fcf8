import type { PriceCalculation } from '@pydantic/genai-prices';
import type { ModelProfile, Usage } from '../../protocol/model.js';

type Seller = Pick<ModelProfile, 'vendor' | 'baseURL'>;

/** A model's window as its seller publishes it. */
export async function publishedWindow(model: string, seller: Seller): Promise<number | undefined> {
  return (await lookUp(model, seller, { input: 0, output: 0 }))?.model.context_window;
}

/** What a call costs at its seller's published prices, in dollars. */
export async function publishedCost(
  model: string,
  seller: Seller,
  usage: Usage,
): Promise<number | undefined> {
  return (await lookUp(model, seller, usage))?.total_price;
}

/**
 * Asks the data that the package was released with. It fetches nothing unless `updatePrices` is called.
 * The address says best who sells a model. Behind a proxy the vendor does, or else the model's name.
 */
async function lookUp(
  model: string,
  { vendor, baseURL }: Seller,
  { input, output, cacheRead = 0, cacheWrite = 0 }: Usage,
): Promise<PriceCalculation | undefined> {
  const { calcPrice } = await import('@pydantic/genai-prices');
  const tokens = {
    // The package throws if the parts exceed the whole, as they do in some servers' reports.
    input_tokens: Math.max(input, cacheRead + cacheWrite),
    output_tokens: output,
    cache_read_tokens: cacheRead,
    cache_write_tokens: cacheWrite,
  };
  return (
    (baseURL ? calcPrice(tokens, model, { providerApiUrl: baseURL }) : null) ??
    (vendor ? calcPrice(tokens, model, { providerId: vendor }) : null) ??
    calcPrice(tokens, model.replace(/^.*\//, '')) ??
    undefined
  );
}
