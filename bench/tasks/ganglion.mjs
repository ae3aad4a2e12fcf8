const TYPE = 'core/echo';

export async function submitter({ nats, redis }) {
  const { Engine } = await import('../../dist/index.js');
  const engine = new Engine({ bus: { url: nats }, store: { url: redis } });
  return {
    run: (input) => engine.tasks.run(TYPE, input),
    credentials: await engine.issueToken({ service: true }),
  };
}

export async function worker({ nats, credentials, concurrency }) {
  const [{ Neuron }, { NatsTransport }] = await Promise.all([
    import('../../dist/neuron/index.js'),
    import('../../dist/neuron/nats.js'),
  ]);
  const neuronId = 'echo';
  const neuron = new Neuron({
    neuronId,
    transport: new NatsTransport({ servers: nats, neuronId, auth: () => credentials }),
  });
  neuron.handle({ type: TYPE, scope: 'any', concurrency }, (input) => input);
  await neuron.start();
}
