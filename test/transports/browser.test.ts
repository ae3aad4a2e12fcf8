import { once } from 'node:events';
import { createServer } from 'node:http';
import { type BuildResult, build } from 'esbuild';
import { beforeAll, expect, onTestFinished, test } from 'vitest';
import { useBrowser } from '../support/browser.js';
import { testEngine } from '../support/engine.js';
import { ROOT } from '../support/folders.js';

const newPage = useBrowser();
let bundle: BuildResult;

beforeAll(async () => {
  const contents = "export * from './src/neuron/index.ts'; export * from './src/neuron/ipc.ts';";
  bundle = await build({
    stdin: { contents, resolveDir: ROOT },
    platform: 'browser',
    globalName: 'ganglion',
    bundle: true,
    write: false,
    metafile: true,
  });
});

test('the root and IPC entries bundle for a browser, with no import left over', () => {
  expect(Object.values(bundle.metafile.outputs).flatMap(({ imports }) => imports)).toEqual([]);
  expect(bundle.warnings).toEqual([]);
});

/** Starts a neuron in a page whose origin is not the gateway's. */
async function neuronInPage(context, corsOriginsFor) {
  const page = await newPage(context);
  const site = createServer((_, response) =>
    response.writeHead(200, { 'content-type': 'text/html' }).end('<title>Tab</title>'),
  );
  await once(site.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => void site.close().closeAllConnections());
  const origin = `http://127.0.0.1:${site.address().port}`;
  const engine = testEngine({ gateway: { corsOrigins: corsOriginsFor(origin) } });
  const { url } = await engine.listen({ port: 0 });
  await page.goto(origin);
  await page.addScriptTag({ content: bundle.outputFiles[0].text });
  const errors = await page.evaluate(
    async ([gatewayUrl, token]) => {
      const neuron = new ganglion.Neuron({ neuronId: 'tab', gatewayUrl, auth: () => token });
      const codes = [];
      neuron.on('error', ({ code }) => codes.push(code));
      const capability = {
        type: 'core/title',
        scope: 'any',
        concurrency: 1,
        inputSchema: { type: 'string' },
      };
      neuron.handle(capability, (prefix) => prefix + document.title);
      await neuron.start();
      return codes;
    },
    [url, await engine.issueToken({ service: true })],
  );
  return { engine, errors };
}

test('a neuron in Chromium serves a task from an allowed origin', async (context) => {
  const { engine, errors } = await neuronInPage(context, (origin) => [origin]);
  expect(errors).toEqual([]);
  expect(await engine.tasks.run('core/title', 'Title: ')).toBe('Title: Tab');
  await expect(engine.tasks.run('core/title', 7)).rejects.toThrow('schema');
});

test.for([{ origins: [] }, { origins: ['https://app.example.com'] }])(
  'a page cannot connect when corsOrigins is $origins',
  async ({ origins }, context) => {
    const { engine, errors } = await neuronInPage(context, () => origins);
    expect(errors).toEqual(['GATEWAY_UNAVAILABLE']);
    expect(await engine.neurons()).toEqual([]);
  },
);
