import type { LanguageModelV4Message } from '@ai-sdk/provider';
import type { AiSdkModel } from '../../config/ai-sdk.js';
import type { AssistantMessage, ContentPart, ToolMessage } from '../../protocol/messages.js';
import type { ModelRequest } from '../../protocol/model.js';
import { ALTERNATING, joinedByRole } from '../joined-messages.js';
import { leftOut, sourceOf } from '../part-source.js';
import { wireCallId, wireName } from '../tool-calls.js';
import { withResultsGathered } from '../unnamed-calls.js';
import { metadataOf } from './metadata.js';

type PartOf<Role> = Extract<LanguageModelV4Message, { role: Role; content: unknown[] }>['content'][number];
type Links = Record<string, RegExp[]>;

/** A request's system prompt and history, in the form of the model's specification. */
export async function promptOf(
  request: ModelRequest,
  model: AiSdkModel,
  provider: string,
): Promise<object[]> {
  const links = (await model.supportedUrls) ?? {};
  const prompt: LanguageModelV4Message[] = request.system
    ? [{ role: 'system', content: request.system }]
    : [];
  const addUser = (content: PartOf<'user'>[]) => {
    if (content.length === 0) return;
    if (prompt.at(-1)?.role === 'tool' && ALTERNATING.test(request.model))
      prompt.push({ role: 'assistant', content: [{ type: 'text', text: 'Noted.' }] });
    const last = prompt.at(-1);
    if (last?.role === 'user') last.content.push(...content);
    else prompt.push({ role: 'user', content });
  };
  let idOf = wireCallId;
  for (const turn of withResultsGathered(joinedByRole(request.messages))) {
    if (Array.isArray(turn)) {
      const results = turn.map((message) => resultOf(message, idOf(message.callId), links));
      prompt.push({ role: 'tool', content: results.map(({ result }) => result) });
      addUser(results.flatMap(({ attachments }) => attachments));
    } else if (turn.role === 'user') {
      addUser(turn.content.map((part) => userPart(part, links)));
    } else {
      const isOwn = turn.origin?.provider === provider && turn.origin.model === request.model;
      idOf = isOwn ? (id) => id : wireCallId;
      prompt.push({ role: 'assistant', content: assistantParts(turn, isOwn, idOf) });
    }
  }
  return model.specificationVersion === 'v3' ? prompt.map(withUntaggedFiles) : prompt;
}

function userPart(part: ContentPart, links: Links): PartOf<'user'> {
  if (part.type === 'text') return { type: 'text', text: part.text };
  const source = sourceOf(part);
  const filename = part.type === 'file' ? part.name : undefined;
  if (source.kind === 'text')
    return { type: 'text', text: filename ? `File ${filename}:\n${source.text}` : source.text };
  const isUntypedImage = part.type === 'image' && !source.mimeType.startsWith('image/');
  const file = { type: 'file', filename, mediaType: isUntypedImage ? 'image/*' : source.mimeType } as const;
  if (source.kind === 'bytes') return { ...file, data: { type: 'data', data: source.data } };
  // We never fetch a link for a model. Many packages pass on an image's link without declaring that they do.
  const url = URL.parse(source.url);
  if (url && (file.mediaType.startsWith('image/') || opens(links, file.mediaType, url)))
    return { ...file, data: { type: 'url', url } };
  return { type: 'text', text: leftOut(part, `it is at ${source.url}, and this model cannot open links`) };
}

function opens(links: Links, mediaType: string, url: URL): boolean {
  return Object.entries(links).some(
    ([type, patterns]) =>
      mediaType.startsWith(type.replace(/\*.*/, '')) && patterns.some((pattern) => pattern.test(url.href)),
  );
}

/** Some packages would send a result's media as JSON text, so the media follow in a user message, which all can carry. */
function resultOf(message: ToolMessage, toolCallId: string, links: Links) {
  const toolName = wireName(message.name);
  const parts = message.content.map((part) => userPart(part, links));
  const texts = parts.flatMap((part) => (part.type === 'text' ? part.text : []));
  const attachments: PartOf<'user'>[] = parts.filter(({ type }) => type !== 'text');
  if (attachments.length > 0) {
    texts.push('[The attachments of this result follow in the next user message.]');
    attachments.unshift({ type: 'text', text: `Attachments of the result of ${toolName} (${toolCallId}):` });
  }
  const result: PartOf<'tool'> = {
    type: 'tool-result',
    toolCallId,
    toolName,
    output: { type: message.isError ? 'error-text' : 'text', value: texts.join('\n') },
  };
  return { result, attachments };
}

function assistantParts({ content }: AssistantMessage, isOwn: boolean, idOf: (id: string) => string) {
  return content.flatMap((part): PartOf<'assistant'>[] => {
    const providerOptions = isOwn ? metadataOf(part.providerMetadata) : undefined;
    switch (part.type) {
      case 'text':
        return part.text || providerOptions ? [{ type: 'text', text: part.text, providerOptions }] : [];
      case 'reasoning':
        // What was cut out of `<think>` tags is no reasoning block that the provider made.
        return isOwn && part.providerMetadata?.field !== 'think'
          ? [{ type: 'reasoning', text: part.text, providerOptions }]
          : [];
      case 'tool-call': {
        const call = { toolCallId: idOf(part.id), toolName: wireName(part.name), input: part.input };
        return [{ type: 'tool-call', ...call, providerOptions }];
      }
      default:
        return [{ type: 'text', text: leftOut(part, 'it was generated earlier') }];
    }
  });
}

/** Specification v3 differs from v4 only in that a file's `data` is the bytes or the link itself. */
function withUntaggedFiles(message: LanguageModelV4Message): object {
  if (message.role !== 'user') return message;
  const content = message.content.map((part) => {
    if (part.type === 'file' && part.data.type === 'data') return { ...part, data: part.data.data };
    return part.type === 'file' && part.data.type === 'url' ? { ...part, data: part.data.url } : part;
  });
  return { ...message, content };
}
