import { z } from 'zod';

/** The capability that `servePageRenderer` serves and `web-fetch` looks for. Its input is `{ url }`. */
export const RENDER_PAGE = 'web/render-page';

/** Its output: the page once its scripts have run, or null if the address holds something other than HTML. */
export const renderedPageSchema = z
  .object({ url: z.url(), status: z.number(), html: z.string(), truncated: z.boolean() })
  .nullable();

export type RenderedPage = z.output<typeof renderedPageSchema>;
