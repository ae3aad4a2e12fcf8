import type { CallToolResult, ContentBlock } from '@modelcontextprotocol/sdk/types.js';
import { GanglionError } from '../../protocol/errors.js';
import { jsonWithoutRounded } from '../../protocol/exact-numbers.js';
import type { ContentPart } from '../../protocol/messages.js';
import { ToolContent } from '../../protocol/tool.js';

/** A call's text, or its parts if it has images or files. @throws if the server marked it as an error. */
export function resultOf({ content, structuredContent, isError }: CallToolResult): string | ToolContent {
  const parts = content.map(partOf);
  // A server should repeat its structured result as text, but not all do.
  if (structuredContent && !content.some(({ type }) => type === 'text'))
    parts.unshift({ type: 'text', text: jsonWithoutRounded(structuredContent) });
  if (isError)
    throw new GanglionError('TOOL_FAILED', asText(parts) || 'The tool failed and gave no reason.', {
      retryable: false,
    });
  return parts.every(({ type }) => type === 'text') ? asText(parts) : new ToolContent(parts);
}

/** The text of the parts, with a short note for each image or file. */
export function asText(parts: ContentPart[]): string {
  return parts
    .map((part) => (part.type === 'text' ? part.text : `[${part.mimeType ?? part.type} content left out]`))
    .join('\n');
}

function partOf(block: ContentBlock): ContentPart {
  switch (block.type) {
    case 'text':
      return { type: 'text', text: block.text };
    case 'image':
      return { type: 'image', mimeType: block.mimeType, data: block.data };
    case 'audio':
      return { type: 'file', mimeType: block.mimeType, data: block.data };
    case 'resource_link': {
      const about = block.description ? `: ${block.description}` : '';
      return { type: 'text', text: `Resource "${block.name}" at ${block.uri}${about}` };
    }
    case 'resource': {
      const { resource } = block;
      const { uri, mimeType = 'application/octet-stream' } = resource;
      if ('text' in resource) return { type: 'text', text: `Resource ${uri}:\n${resource.text}` };
      return mimeType.startsWith('image/')
        ? { type: 'image', mimeType, data: resource.blob }
        : { type: 'file', name: uri, mimeType, data: resource.blob };
    }
  }
}
