import type Anthropic from '@anthropic-ai/sdk';
import type { ModelRules } from '../../config/settings/providers.js';
import type { ContentPart } from '../../protocol/messages.js';
import { COMMON_IMAGE_TYPES, leftOut, sourceOf } from '../part-source.js';

const PDF = 'application/pdf';

type ContentBlock = Anthropic.TextBlockParam | Anthropic.ImageBlockParam | Anthropic.DocumentBlockParam;

/** The API refuses blank text. */
export function textBlock(text: string): Anthropic.TextBlockParam[] {
  return text.trim() === '' ? [] : [{ type: 'text', text }];
}

/** What the API would refuse becomes a note: once in the history, it would fail every later request too. */
export function contentBlock(part: ContentPart, { vision }: ModelRules): ContentBlock[] {
  if (part.type === 'text') return textBlock(part.text);
  const source = sourceOf(part);
  const { mimeType } = source;
  const title = (part.type === 'file' && part.name) || undefined;
  if (source.kind === 'text') {
    if (source.text.trim() === '') return textBlock(leftOut(part, 'it is empty'));
    return [
      { type: 'document', title, source: { type: 'text', media_type: 'text/plain', data: source.text } },
    ];
  }

  if (part.type === 'image' || mimeType.startsWith('image/')) {
    if (vision === false) return textBlock(leftOut(part, 'this model cannot see images'));
    if (source.kind === 'url') return [{ type: 'image', source: { type: 'url', url: source.url } }];
    const media_type = COMMON_IMAGE_TYPES.find((type) => type === mimeType);
    if (media_type) return [{ type: 'image', source: { type: 'base64', media_type, data: source.data } }];
  } else if (source.kind === 'url') {
    if (mimeType === PDF || !part.mimeType)
      return [{ type: 'document', title, source: { type: 'url', url: source.url } }];
    return textBlock(leftOut(part, `it is at ${source.url}, and only a PDF can be read from a link`));
  } else if (mimeType === PDF) {
    return [{ type: 'document', title, source: { type: 'base64', media_type: PDF, data: source.data } }];
  }
  return textBlock(leftOut(part, `this model cannot read ${mimeType}`));
}
