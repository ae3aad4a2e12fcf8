import { existsSync, statSync } from 'node:fs';
import { mkdir, writeFile } from 'node:fs/promises';
import { dirname, format, join, parse } from 'node:path';
import type { Config } from '../config/config.js';
import { GanglionError, messageOf } from '../protocol/errors.js';
import type { ImagePart } from '../protocol/messages.js';
import { sourceOf } from '../providers/part-source.js';

const MAX_DOWNLOAD_BYTES = 50 * 1024 * 1024;
const EXTENSIONS: Record<string, string> = {
  'image/jpeg': 'jpg',
  'image/gif': 'gif',
  'image/webp': 'webp',
  'image/svg+xml': 'svg',
};

const isFolder = (path: string) => /[/\\]$/.test(path) || (existsSync(path) && statSync(path).isDirectory());

/** Makes the folder for `--save-image`, so that a bad path is known before an image is paid for. */
export async function prepareImagePath(path: string): Promise<void> {
  await mkdir(isFolder(path) ? path : dirname(path), { recursive: true }).catch((cause: unknown) => {
    throw new GanglionError('INVALID_INPUT', `Check --save-image: ${messageOf(cause)}`, { cause });
  });
}

/** Only the file that the user named is ever replaced. Other images take the next free number. @returns its path. */
export async function saveImage(
  image: ImagePart,
  path: string,
  { isFirst, web, signal }: { isFirst: boolean; web: Config['tools']['web']; signal: AbortSignal },
): Promise<string> {
  const source = sourceOf(image);
  const { bytes, mimeType = source.mimeType } =
    source.kind === 'url'
      ? await download(source.url, web, signal)
      : {
          bytes: source.kind === 'bytes' ? Buffer.from(source.data, 'base64') : source.text,
          mimeType: undefined,
        };
  const file = isFolder(path)
    ? numbered(join(path, `image.${EXTENSIONS[mimeType] ?? 'png'}`), 1)
    : isFirst
      ? path
      : numbered(path, 2);
  await writeFile(file, bytes);
  return file;
}

function numbered(path: string, from: number): string {
  const { dir, name, ext } = parse(path);
  for (let number = from; ; number++) {
    const candidate = format({ dir, name: `${name}-${number}`, ext });
    if (!existsSync(candidate)) return candidate;
  }
}

/** The model chose the address, so it passes the web tools' guard. */
async function download(url: string, { search: _, ...access }: Config['tools']['web'], signal: AbortSignal) {
  const { WebBackend } = await import('../tools/web/backend.js');
  const backend = new WebBackend({ ...access, maxBytes: MAX_DOWNLOAD_BYTES });
  const { status, truncated, bytes, headers } = await backend.request({ url, signal });
  if (status !== 200) throw new Error(`${url} answered with status ${status}.`);
  if (truncated) throw new Error(`${url} is above the limit of ${MAX_DOWNLOAD_BYTES} bytes.`);
  return { bytes, mimeType: headers['content-type']?.split(';')[0] };
}
