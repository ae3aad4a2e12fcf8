import { PhotonImage } from '@silvia-odwyer/photon-node';
import { expect, test } from 'vitest';
import { withImagesFitted } from '../../src/providers/images/fit.js';
import { headerOf } from '../../src/providers/images/header.js';
import { shrink } from '../../src/providers/images/shrink.js';
import { testEngine } from '../support/engine.js';
import { png } from '../support/images.js';
import { strictServer } from '../support/model-server.js';

const bytesOf = (data) => Buffer.from(data, 'base64');
const sizeOf = ({ data, mimeType }) => headerOf(bytesOf(data), mimeType);

/** Black, but for a white square in the top left corner. */
function drawing(width, height) {
  const pixels = Buffer.alloc(width * height * 4, '000000ff', 'hex');
  for (let y = 0; y < 16; y++) pixels.fill(255, y * width * 4, (y * width + 16) * 4);
  return new PhotonImage(pixels, width, height);
}

/** A JPEG with an EXIF orientation. `padding` bytes follow it, as a phone's motion photo does. */
function photo(width, height, orientation, padding = 0) {
  const jpeg = drawing(width, height).get_bytes_jpeg(80);
  const exif = Buffer.from(
    `ffe100224578696600004d4d002a0000000800010112000300000001000${orientation}000000000000`,
    'hex',
  );
  return Buffer.concat([jpeg.subarray(0, 2), exif, jpeg.subarray(2), Buffer.alloc(padding)]).toString(
    'base64',
  );
}

async function fitted(...images) {
  const warnings = [];
  const messages = [{ role: 'user', content: images.map((data) => ({ type: 'image', data })) }];
  const request = await withImagesFitted({ messages }, { warn: (message) => warnings.push(message) });
  return { parts: request.messages[0].content, warnings };
}

test('a phone photo succeeds with no setting, and every turn sends the same copy', async () => {
  const server = await strictServer('anthropic', () => 'A cat.');
  const engine = testEngine({
    providers: { anthropic: server.settings },
  });
  const content = [{ type: 'image', mimeType: 'image/jpeg', data: photo(4_032, 3_024, 6, 5_000_000) }];
  const first = await engine.run({ content }, { sessionId: 's' });
  const second = await engine.run('And its colour?', { sessionId: 's' });
  expect([first.error, second.error, server.refusals]).toEqual([undefined, undefined, []]);
  const [[sent], [again]] = server.requests.map(({ turns }) => turns[0].images);
  expect(sizeOf({ data: sent, mimeType: 'image/jpeg' })).toMatchObject({ width: 1_500, height: 2_000 });
  expect(again).toBe(sent);
});

test.each([
  [1, 'top left', 64],
  [2, 'top right', 64],
  [3, 'bottom right', 64],
  [4, 'bottom left', 64],
  [5, 'top left', 48],
  [6, 'top right', 48],
  [7, 'bottom right', 48],
  [8, 'bottom left', 48],
])('orientation %d moves the top left corner to the %s', async (orientation, corner, width) => {
  const data = photo(64, 48, orientation);
  const shrunk = await shrink(data, 'image/jpeg', sizeOf({ data, mimeType: 'image/jpeg' }));
  const image = PhotonImage.new_from_byteslice(bytesOf(shrunk.data));
  const x = corner.endsWith('left') ? 4 : width - 4;
  const y = corner.startsWith('top') ? 4 : image.get_height() - 4;
  expect(image.get_width()).toBe(width);
  expect(image.get_raw_pixels()[4 * (y * width + x)]).toBeGreaterThan(200);
});

test('a tall screenshot stays a PNG, and shrinks to the same bytes every time', async () => {
  const data = png(900, 9_000);
  const { parts, warnings } = await fitted(data);
  expect([parts[0].mimeType, sizeOf(parts[0])]).toEqual(['image/png', { width: 200, height: 2_000 }]);
  expect(warnings).toEqual([expect.stringContaining('900 by 9000')]);
  expect((await shrink(data, 'image/png', {})).data).toBe(parts[0].data);
});

test('an image that providers take is not touched, until the request has over twenty', async () => {
  const wide = png(3_000, 30);
  expect((await fitted(...Array(20).fill(wide))).parts[0].data).toBe(wide);
  const { parts } = await fitted(...Array(20).fill(wide), png(1, 1));
  expect([sizeOf(parts[0]).width, parts[20].data]).toEqual([2_000, png(1, 1)]);
});

test('a damaged image, and one that claims too many pixels, go as they are', async () => {
  const claiming = (side) => {
    const bytes = bytesOf(png(1, 1));
    bytes.writeUInt32BE(side, 16);
    bytes.writeUInt32BE(side, 20);
    return bytes.toString('base64');
  };
  const images = [claiming(9_000), claiming(2 ** 30), '/9j/4Q=='];
  expect((await fitted(...images)).parts.map(({ data }) => data)).toEqual(images);
});

test('the sizes of WebP and GIF files are read', () => {
  const size = { width: 70, height: 20 };
  expect(headerOf(Buffer.from(drawing(70, 20).get_bytes_webp()), 'image/webp')).toEqual(size);
  expect(headerOf(Buffer.from('GIF89aF\0\x14\0', 'latin1'), 'image/gif')).toEqual(size);
});
