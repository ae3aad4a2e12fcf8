import type { ModelRules } from '../../config/settings/providers.js';
import { GanglionError } from '../../protocol/errors.js';
import { type ImagePart, textOf } from '../../protocol/messages.js';
import type { PlainCall, ProviderAdapter } from '../../protocol/model.js';
import { startOf } from '../../protocol/text.js';
import { listAt, stringAt } from '../plugin/fields.js';
import { withRules } from '../request-body.js';
import type { GeminiClient } from './client.js';
import { GenerateReply } from './reply.js';

const IMAGEN_RATIOS = ['1:1', '3:4', '4:3', '9:16', '16:9'];
const GEMINI_RATIOS = [...IMAGEN_RATIOS, '2:3', '3:2', '4:5', '5:4', '21:9'];

export type ImageRequest = Parameters<NonNullable<ProviderAdapter['generateImage']>>[0];

interface Painter {
  provider: string;
  client: GeminiClient;
  rules: ModelRules;
}

/** Imagen has an endpoint of its own. Gemini's image models answer a chat request, with one image each time. */
export async function generateImages(
  painter: Painter,
  request: ImageRequest,
  call: PlainCall,
): Promise<ImagePart[]> {
  if (request.model.includes('imagen')) return predict(painter, request, call);
  const images = await generate(painter, request, call);
  const count = request.count ?? 1;
  while (images.length < count)
    images.push(...(await generate(painter, request, { ...call, onRequest: undefined })));
  return images.slice(0, count);
}

async function predict({ provider, client, rules }: Painter, request: ImageRequest, call: PlainCall) {
  const { model, prompt, count = 1, size } = request;
  const parameters = { sampleCount: count, aspectRatio: nearestRatio(size, IMAGEN_RATIOS) };
  const body = withRules({ instances: [{ prompt }], parameters }, rules);
  const predictions = listAt(
    await client.fetchOne({ protocol: 'gemini.predict', model, body }, call),
    'predictions',
  );
  const images = predictions.flatMap((prediction): ImagePart[] => {
    const data = stringAt(prediction, 'bytesBase64Encoded');
    return data ? [{ type: 'image', mimeType: stringAt(prediction, 'mimeType') ?? 'image/png', data }] : [];
  });
  if (images.length === 0) throw noImage(provider, stringAt(predictions, 0, 'raiFilteredReason'));
  return images;
}

async function generate({ provider, client, rules }: Painter, request: ImageRequest, call: PlainCall) {
  const { model, prompt, size } = request;
  const aspectRatio = nearestRatio(size, GEMINI_RATIOS);
  const generationConfig = {
    responseModalities: ['TEXT', 'IMAGE'],
    imageConfig: aspectRatio && { aspectRatio },
  };
  const body = withRules(
    { contents: [{ role: 'user', parts: [{ text: prompt }] }], generationConfig },
    rules,
  );
  const reply = new GenerateReply(provider, { model, messages: [], tools: [] });
  reply.add(await client.fetchOne({ protocol: 'gemini.generateContent', model, body }, call));
  const { message } = reply.finish(false);
  const images = message.content.filter((part) => part.type === 'image');
  if (images.length === 0) throw noImage(provider, textOf(message));
  return images;
}

/** Google takes a shape and not a size. */
function nearestRatio(size: string | undefined, ratios: string[]): string | undefined {
  if (size === undefined || size === 'auto') return undefined;
  const wanted = shapeOf(size);
  if (!Number.isFinite(wanted)) {
    throw new GanglionError('INVALID_INPUT', `"${size}" is not an image size. Write it as 1024x768 or 4:3.`);
  }
  const distance = (ratio: string) => Math.abs(shapeOf(ratio) - wanted);
  return ratios.reduce((best, ratio) => (distance(ratio) < distance(best) ? ratio : best));
}

function shapeOf(size: string): number {
  const [width, height] = size.split(/[x*:]/);
  return Math.log(Number(width) / Number(height));
}

function noImage(provider: string, said: string | undefined): GanglionError {
  const reason = said ? ` (${startOf(said, 300)})` : '';
  return new GanglionError(
    'PROVIDER_REJECTED',
    `${provider} made no image${reason}. Try another prompt or model.`,
  );
}
