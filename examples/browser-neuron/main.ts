// A tab that lets one user's agent read their notes. Open it as /#gateway=<url>&user=<id>&token=<token>.
import { defineCapability, Neuron } from 'ganglion/neuron';
import { z } from 'zod';

const {
  gateway = '',
  user = '',
  token = '',
} = Object.fromEntries(new URLSearchParams(location.hash.slice(1)));
const show = (status: string) => document.querySelector('[role=status]')?.replaceChildren(status);

const readNotes = defineCapability({
  type: `user/${user}/read-notes`,
  description: "Reads the notes in the user's open tab",
  scope: { onBehalfOf: user },
  input: z.object({}),
  output: z.string(),
  sideEffect: 'readonly',
  idempotent: true,
});

const neuron = new Neuron({ neuronId: `notes-${user}`, gatewayUrl: gateway, auth: () => token });
neuron.handle(readNotes, () => document.querySelector('textarea')?.value ?? '');
neuron.on('error', ({ message }) => show(message));
neuron.on('connection:registered', () => show('Connected'));
await neuron.start();
