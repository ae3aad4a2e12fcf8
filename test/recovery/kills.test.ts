import { Neuron } from 'ganglion/neuron';
import { describe, expect, onTestFinished, test } from 'vitest';
import { deferred } from '../../src/util/waiting.js';
import { PASS, plans, READS, SENDS, step } from '../plans/script.js';
import { addTool, callTo, lastText, scriptedEngine, testNeuron, untilAbort } from '../support/engine.js';
import { startProgram } from '../support/processes.js';
import { useDeployments } from '../support/servers.js';
import { IDS } from './journal.js';
import { COST } from './scenarios.js';

const deployments = useDeployments();

const tools = Object.entries({ send: SENDS, stall: SENDS, pay: { ...SENDS, requiresApproval: true } }).map(
  ([name, traits]) => ({ kind: 'tool', name, description: name, ...traits }),
);
const agent = { kind: 'agent', name: 'worker', description: 'Works', instructions: 'Work.' };
const costing = (reply) => ({ ...(typeof reply === 'string' ? { text: reply } : reply), usage: COST });

/** A node in a process of its own, which starts its run when told to `go`. */
async function doomed(config, input, script) {
  const program = startProgram('../recovery/doomed.mjs', {
    config,
    input,
    script: script.map(costing),
    tools,
    agent,
  });
  await expect.poll(() => program.messages).toHaveLength(1);
  return { ...program, ...program.messages.shift(), go: () => program.child.send('go') };
}

async function heir(config, script) {
  const rig = scriptedEngine(script, config);
  const ran = [];
  for (const tool of tools) await addTool(rig.engine, tool.name, () => ran.push(tool.name) && 'done', tool);
  await rig.engine.registry.register(agent);
  return { ...rig, ran };
}

/** Taking over from a dead node on Redis is a matter of waiting, so these use the local store. */
describe('after SIGKILL', () => {
  const { settings } = deployments[0];

  test("a plan goes on inside its agent, which hears that its call's outcome is unknown", async () => {
    const config = { ...settings(), intent: { additionalComplexPatterns: ['^plan'] } };
    const work = {
      id: 'b',
      kind: 'agent',
      agent: 'worker',
      task: 'Go',
      description: 'Work',
      dependsOn: ['a'],
    };
    const node = await doomed(config, 'plan it', [
      plans([step('a', 'send'), work]),
      callTo('send', { again: true }),
      callTo('stall'),
    ]);
    node.go();
    await expect.poll(() => node.messages).toEqual(['send', 'send', 'stall']);
    await node.kill();

    const { engine, model, ran } = await heir(config, ['Unsure', 'Reported', PASS].map(costing));
    const { content, metadata } = await engine.run('plan it', IDS);
    expect([content, metadata.tokenUsage.total, ran]).toEqual(['Reported', 60, []]);
    expect(lastText(model.requests[0])).toContain('outcome is unknown');
  });

  test('an approval is answered in another process', async () => {
    const config = settings();
    const node = await doomed(config, 'Pay', [callTo('send'), callTo('pay')]);
    const { engine, ran } = await heir(config, [lastText]);
    const turn = async () => (await engine.sessions.read('s'))?.turns[0];
    node.go();
    await expect.poll(async () => (await turn())?.questions).toHaveLength(1);
    await node.kill();

    expect(await engine.approve((await turn()).questions[0].request)).toBe(true);
    await expect.poll(async () => (await turn()).output?.content).toBe('done');
    expect([node.messages, ran]).toEqual([['send'], ['pay']]);
  });

  test('a run rejoins the task that a neuron is still working on', async () => {
    const config = settings();
    const node = await doomed(config, 'Go', [callTo('core/slow')]);
    const finished = deferred();
    const taskIds = [];
    const neuron = new Neuron({ neuronId: 'n', gatewayUrl: node.url, auth: () => node.token });
    neuron.handle(
      { type: 'core/slow', description: 'Slow', scope: 'any', concurrency: 2, ...SENDS },
      (_, { task }) => {
        taskIds.push(task.taskId);
        return finished.promise;
      },
    );
    onTestFinished(() => neuron.stop({ drain: false }));
    await neuron.start();
    node.go();
    await expect.poll(() => taskIds).toHaveLength(1);
    await node.kill();

    const { engine, events } = await heir(config, [lastText]);
    await engine.listen({ port: Number(new URL(node.url).port) });
    await expect.poll(() => events.map(({ type }) => type)).toContain('tool_call_start');
    finished.resolve('slowly');
    expect([(await engine.run('Go', IDS)).content, taskIds.length]).toEqual(['slowly', 1]);
  });
});

describe.each(deployments)('$name: a run that has lost its node', ({ settings }) => {
  test.each([
    ['cancelled', (engine) => engine.sessions.cancel('s')],
    ['cleared', (engine) => engine.sessions.clear('s')],
    ['deleted', (engine) => engine.sessions.delete('s')],
    ['replaced', (engine) => engine.run('Never mind', { sessionId: 's' })],
  ])('cancels its neuron tasks when it is %s', async (_, end) => {
    const config = { ...settings(), sessions: { autoResume: false } };
    const before = await heir(config, [
      { toolCalls: [{ name: 'core/look' }, { name: 'worker', input: { task: 'Go' } }] },
      callTo('core/save'),
    ]);
    const taskIds = [];
    const hold = (_, { task, signal }) => taskIds.push(task.taskId) && untilAbort(signal);
    const neurons = [
      await testNeuron(before.engine, { type: 'core/look', description: 'Looks', ...READS }, hold),
      await testNeuron(before.engine, { type: 'core/save', description: 'Saves' }, hold),
    ];
    await before.engine.sessions.send('Go', IDS);
    await expect.poll(() => taskIds).toHaveLength(2);
    await Promise.all(neurons.map((neuron) => neuron.stop({ drain: false })));
    await before.engine.dispose();

    const { engine } = await heir(config, ['Fine']);
    const states = () => Promise.all(taskIds.map(async (id) => (await engine.tasks.get(id)).status));
    expect(await states()).not.toContain('cancelled');
    await end(engine);
    expect(await states()).toEqual(['cancelled', 'cancelled']);
  });
});
