declare module 'html-encoding-sniffer' {
  export default function sniff(
    bytes: Uint8Array,
    options?: { transportLayerEncodingLabel?: string; defaultEncoding?: string },
  ): string;
}

declare module '@joplin/turndown-plugin-gfm' {
  export const gfm: import('turndown').Plugin;
}
