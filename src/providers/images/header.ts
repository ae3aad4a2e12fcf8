/** What the start of an image file says of it. */
export interface ImageHeader {
  width: number;
  height: number;
  /** EXIF's orientation, from 1 to 8. A phone stores a photo as its sensor saw it, and says here how to turn it. */
  orientation?: number;
}

const EXIF_ORIENTATION = 0x0112;

/** Reads the header of a PNG, JPEG, GIF or WebP file. There is none for other types, or for a damaged file. */
export function headerOf(bytes: Buffer, mimeType: string): ImageHeader | undefined {
  try {
    switch (mimeType) {
      case 'image/png':
        return { width: bytes.readUInt32BE(16), height: bytes.readUInt32BE(20) };
      case 'image/gif':
        return { width: bytes.readUInt16LE(6), height: bytes.readUInt16LE(8) };
      case 'image/jpeg':
        return jpegHeader(bytes);
      case 'image/webp':
        return webpHeader(bytes);
      default:
        return undefined;
    }
  } catch (error) {
    if (error instanceof RangeError) return undefined;
    throw error;
  }
}

function jpegHeader(bytes: Buffer): ImageHeader | undefined {
  let orientation: number | undefined;
  for (let at = 2; bytes[at] === 0xff; ) {
    const marker = bytes.readUInt8(at + 1);
    // The markers from C0 to CF begin a frame, but for three that hold tables.
    if (marker >> 4 === 0xc && ![0xc4, 0xc8, 0xcc].includes(marker))
      return { width: bytes.readUInt16BE(at + 7), height: bytes.readUInt16BE(at + 5), orientation };
    if (marker === 0xe1 && bytes.toString('latin1', at + 4, at + 8) === 'Exif')
      orientation ??= orientationIn(bytes.subarray(at + 10));
    at += marker === 0xff ? 1 : 2 + bytes.readUInt16BE(at + 2);
  }
  return undefined;
}

function orientationIn(tiff: Buffer): number | undefined {
  const read = (at: number, size: number) =>
    tiff[0] === 0x49 ? tiff.readUIntLE(at, size) : tiff.readUIntBE(at, size);
  const directory = read(4, 4);
  for (let entry = 0; entry < read(directory, 2); entry++) {
    const at = directory + 2 + entry * 12;
    if (read(at, 2) === EXIF_ORIENTATION) return read(at + 8, 2);
  }
  return undefined;
}

function webpHeader(bytes: Buffer): ImageHeader {
  const kind = bytes.toString('latin1', 12, 16);
  if (kind === 'VP8X') return { width: bytes.readUIntLE(24, 3) + 1, height: bytes.readUIntLE(27, 3) + 1 };
  if (kind === 'VP8 ')
    return { width: bytes.readUInt16LE(26) & 0x3fff, height: bytes.readUInt16LE(28) & 0x3fff };
  const bits = bytes.readUInt32LE(21);
  return { width: (bits & 0x3fff) + 1, height: ((bits >> 14) & 0x3fff) + 1 };
}
