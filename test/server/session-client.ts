import { EventSourceParserStream } from 'eventsource-parser/stream';

/** A caller of the HTTP API. A request with a body is a POST. */
export function clientOf(url, token) {
  const open = (path, body?, { headers = {}, method = body ? 'POST' : 'GET' } = {}) =>
    fetch(`${url}/v1${path}`, {
      method,
      headers: {
        authorization: `Bearer ${token}`,
        ...(body && { 'content-type': 'application/json' }),
        ...headers,
      },
      body: JSON.stringify(body),
    });
  const call = async (...args) => {
    const response = await open(...args);
    return { status: response.status, body: await response.json() };
  };
  const events = async (path, body?, lastEventId?) => {
    const headers = { accept: 'text/event-stream', ...(lastEventId && { 'last-event-id': lastEventId }) };
    const response = await open(path, body, { headers });
    if (response.status !== 200) throw new Error(`${response.status} ${await response.text()}`);
    const reader = response.body
      .pipeThrough(new TextDecoderStream())
      .pipeThrough(new EventSourceParserStream())
      .getReader();
    return {
      close: () => reader.cancel(),
      /** The events up to the first of this type, or to the stream's end. */
      async until(type?) {
        const seen = [];
        for (let next = await reader.read(); !next.done; next = await reader.read()) {
          seen.push({ ...JSON.parse(next.value.data), eventId: next.value.id });
          if (next.value.event === type) break;
        }
        return seen;
      },
    };
  };
  return Object.assign(call, { open, events, token });
}

/** Serves an engine, and gives a function that makes a client for each holder. */
export async function served(engine) {
  const { url } = await engine.listen({ port: 0 });
  return async (who = { userId: 'ann' }) =>
    clientOf(url, await engine.issueToken({ uses: ['sessions'], ...who }));
}
