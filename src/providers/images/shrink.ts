import { once } from 'node:events';
import { createRequire } from 'node:module';
import { Worker } from 'node:worker_threads';
import { z } from 'zod';
import type { ImageHeader } from './header.js';

/** The longest side, in pixels, and the most base64 that a shrunk image has. */
export const SHRUNK_SIDE = 2_000;
export const SHRUNK_LENGTH = 2 ** 20;
const MAX_SHRINK_MS = 60_000;

/**
 * A drawing stays a PNG if that fits. Anything else becomes a JPEG, made smaller until it fits. The new file
 * has no EXIF data and a JPEG has no transparency, so the pixels are turned upright and laid on white.
 */
const PROGRAM = `
  const { parentPort, workerData } = require('node:worker_threads');
  const { library, data, isPhoto, orientation, side, length } = workerData;
  const { PhotonImage, SamplingFilter, resize } = require(library);
  const original = PhotonImage.new_from_byteslice(Buffer.from(data, 'base64'));

  function upright(image) {
    const [width, height, from] = [image.get_width(), image.get_height(), image.get_raw_pixels()];
    const to = new Uint8Array(from.length);
    const swaps = orientation >= 5 && orientation <= 8;
    const mirrorsX = [2, 3, 7, 8].includes(orientation);
    const mirrorsY = [3, 4, 6, 7].includes(orientation);
    for (let y = 0, source = 0; y < height; y++) {
      for (let x = 0; x < width; x++, source += 4) {
        const across = mirrorsX ? width - 1 - x : x;
        const down = mirrorsY ? height - 1 - y : y;
        const target = 4 * (swaps ? across * height + down : down * width + across);
        for (let colour = 0; colour < 3; colour++)
          to[target + colour] = 255 - ((255 - from[source + colour]) * from[source + 3]) / 255;
        to[target + 3] = 255;
      }
    }
    return swaps ? new PhotonImage(to, height, width) : new PhotonImage(to, width, height);
  }

  function shrunk(scale) {
    const scaled = (size) => Math.max(1, Math.round(size * scale));
    const image = resize(original, scaled(original.get_width()), scaled(original.get_height()), SamplingFilter.Triangle);
    const png = isPhoto ? undefined : Buffer.from(image.get_bytes()).toString('base64');
    if (png && png.length <= length) return { mimeType: 'image/png', data: png };
    const jpeg = Buffer.from(upright(image).get_bytes_jpeg(80)).toString('base64');
    return jpeg.length <= length ? { mimeType: 'image/jpeg', data: jpeg } : shrunk(scale * 0.75);
  }

  parentPort.postMessage(shrunk(Math.min(1, side / Math.max(original.get_width(), original.get_height()))));`;

const shrunkSchema = z.object({ mimeType: z.string(), data: z.string() });

export type Shrunk = z.output<typeof shrunkSchema>;

/** One image is decoded at a time, as each may take hundreds of megabytes. */
let lastJob: Promise<unknown> = Promise.resolve();

/**
 * Shrinks an image, always to the same bytes. It takes about a second, so it is done on a thread of its own,
 * whose end also gives the decoder's memory back. It rejects if the image cannot be decoded.
 */
export function shrink(data: string, mimeType: string, { orientation }: ImageHeader): Promise<Shrunk> {
  const job = lastJob.then(async () => {
    const library = createRequire(import.meta.url).resolve('@silvia-odwyer/photon-node');
    const isPhoto = mimeType === 'image/jpeg';
    const workerData = { library, data, isPhoto, orientation, side: SHRUNK_SIDE, length: SHRUNK_LENGTH };
    // The decoder prints when it meets a damaged file, which `stderr` keeps from the host's own.
    const worker = new Worker(PROGRAM, { eval: true, execArgv: [], env: {}, stderr: true, workerData });
    try {
      const [shrunk] = await once(worker, 'message', { signal: AbortSignal.timeout(MAX_SHRINK_MS) });
      return shrunkSchema.parse(shrunk);
    } finally {
      await worker.terminate();
    }
  });
  lastJob = job.catch(() => undefined);
  return job;
}
