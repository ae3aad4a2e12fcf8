import { endOfString, MAX_JSON_DEPTH } from '../protocol/json-limits.js';

const MAX_CUTS = 100;
const [QUOTE, OPEN_BRACE, CLOSE_BRACE, OPEN_BRACKET, CLOSE_BRACKET] = [0x22, 0x7b, 0x7d, 0x5b, 0x5d];

/**
 * A frame's text with `null` for each part that nests too deeply to parse. What is left is still deeper than any
 * payload may be, so the frame is refused all the same, but an ack can name its lease and fail its task.
 */
export function withoutDeepParts(json: string): string {
  const kept: string[] = [];
  let from = 0;
  let depth = 0;
  for (let at = 0; at < json.length; at++) {
    const code = json.charCodeAt(at);
    if (code === QUOTE) at = endOfString(json, at);
    else if ((code === OPEN_BRACE || code === OPEN_BRACKET) && depth++ === MAX_JSON_DEPTH) {
      if (kept.push(`${json.slice(from, at)}null`) > MAX_CUTS) return json;
      from = at;
    } else if ((code === CLOSE_BRACE || code === CLOSE_BRACKET) && --depth === MAX_JSON_DEPTH) from = at + 1;
  }
  return kept.length === 0 ? json : kept.join('') + json.slice(from);
}
