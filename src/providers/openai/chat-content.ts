import type OpenAI from 'openai';
import type { ContentPart, ImagePart } from '../../protocol/messages.js';
import { COMMON_IMAGE_TYPES, leftOut, sourceOf } from '../part-source.js';

export type WirePart = OpenAI.ChatCompletionContentPart;

const AUDIO_FORMATS = new Map<string, 'wav' | 'mp3'>([
  ['audio/wav', 'wav'],
  ['audio/x-wav', 'wav'],
  ['audio/mpeg', 'mp3'],
  ['audio/mp3', 'mp3'],
]);

/** What a model can take besides text. */
export interface Senses {
  vision: boolean;
  files: boolean;
}

const text = (text: string): WirePart => ({ type: 'text', text });

/** What the server would refuse becomes a note: once in the history, it would fail every later request too. */
export function wirePart(part: ContentPart, { vision, files }: Senses): WirePart {
  if (part.type === 'text') return text(part.text);
  const source = sourceOf(part);
  const { mimeType } = source;
  const name = part.type === 'file' ? part.name : undefined;
  if (source.kind === 'text') return text(name ? `File ${name}:\n${source.text}` : source.text);

  const url = source.kind === 'url' ? source.url : `data:${mimeType};base64,${source.data}`;
  if (part.type === 'image' || mimeType.startsWith('image/')) {
    if (!vision) return text(leftOut(part, 'this model cannot see images'));
    if (source.kind === 'url' || COMMON_IMAGE_TYPES.some((type) => type === mimeType))
      return { type: 'image_url', image_url: { url } };
  } else if (source.kind === 'url') {
    return text(leftOut(part, `it is at ${url}, and this model cannot open links`));
  } else if (files) {
    const format = AUDIO_FORMATS.get(mimeType);
    if (format) return { type: 'input_audio', input_audio: { data: source.data, format } };
    if (mimeType === 'application/pdf' && vision)
      return { type: 'file', file: { filename: name ?? 'file.pdf', file_data: url } };
  }
  return text(leftOut(part, `this model cannot read ${mimeType}`));
}

/** A generated image, from its link or its `data:` URL. */
export function imageAt(url: string | undefined): ImagePart[] {
  if (!url) return [];
  const source = sourceOf({ type: 'image', url });
  return [
    source.kind === 'bytes'
      ? { type: 'image', mimeType: source.mimeType, data: source.data }
      : { type: 'image', url },
  ];
}
