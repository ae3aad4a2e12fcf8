import type { IncomingMessage } from 'node:http';
import { pipeline, type Readable, type Transform } from 'node:stream';
import { constants, createBrotliDecompress, createUnzip } from 'node:zlib';
import sniffEncoding from 'html-encoding-sniffer';

const MAX_CODINGS = 3;

/** Like a browser, these take a body that is empty or lacks its trailer. */
function decompressor(coding: string): Transform {
  if (coding === 'br') return createBrotliDecompress({ finishFlush: constants.BROTLI_OPERATION_FLUSH });
  if (/^(x-)?gzip$|^deflate$/.test(coding)) return createUnzip({ finishFlush: constants.Z_SYNC_FLUSH });
  throw new Error(`its content encoding, ${coding}, is not supported`);
}

/** Decompresses a body, and stops reading once it is past `maxBytes`. */
export async function readBody(response: IncomingMessage, maxBytes: number) {
  const codings = (response.headers['content-encoding']?.toLowerCase().match(/[^\s,]+/g) ?? []).filter(
    (coding) => coding !== 'identity',
  );
  if (codings.length > MAX_CODINGS) throw new Error(`it is compressed more than ${MAX_CODINGS} times over`);
  // A failure anywhere destroys the last stream, so the loop below reports it.
  const stream = codings.reduceRight<Readable>(
    (source, coding) => pipeline(source, decompressor(coding), () => {}),
    response,
  );
  const chunks: Buffer[] = [];
  let size = 0;
  for await (const chunk of stream) {
    chunks.push(chunk);
    size += chunk.length;
    if (size > maxBytes) break;
  }
  return { bytes: Buffer.concat(chunks, Math.min(size, maxBytes)), truncated: size > maxBytes };
}

/** Whether a Content-Type names HTML or, if there is none, the text begins like HTML. */
export function isHtml(contentType: string, text: string): boolean {
  return contentType
    ? /^(text\/html|application\/xhtml\+xml)/i.test(contentType)
    : /^\s*<(!doctype html|html|head|body)/i.test(text);
}

/** Decodes by the BOM, the header's charset or the document's own declaration, else as UTF-8. Binary gives undefined. */
export function textOf(bytes: Buffer, contentType: string): string | undefined {
  if (/^(image\/(?!svg)|audio\/|video\/|font\/|application\/(pdf|zip|gzip))/i.test(contentType))
    return undefined;
  const start = bytes.toString('latin1', 0, 1024);
  const label =
    /charset\s*=\s*["']?([\w:.-]+)/i.exec(contentType)?.[1] ??
    /^<\?xml[^>]*encoding=["']([\w:.-]+)/.exec(start)?.[1];
  // Outside HTML only a BOM counts: a <meta> there is just text.
  const encoding = sniffEncoding(isHtml(contentType, start) ? bytes : bytes.subarray(0, 3), {
    transportLayerEncodingLabel: label,
    defaultEncoding: 'UTF-8',
  });
  // Streaming drops a character that the size limit cut in two, and avoids Node's reading of windows-1252 as Latin-1.
  const text = decoderFor(encoding).decode(bytes, { stream: true });
  return text.slice(0, 8192).includes('\0') ? undefined : text;
}

function decoderFor(encoding: string): TextDecoder {
  try {
    return new TextDecoder(encoding);
  } catch {
    return new TextDecoder();
  }
}
