import { cpSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { suite } from 'ganglion/harness';
import { replayRecording } from 'ganglion/testing';
import { describe, expect, test } from 'vitest';
import { addTool, testEngine } from '../support/engine.js';
import { ROOT, scratchFolder } from '../support/folders.js';
import { outcomesOf, RECORDED_PROGRAMS } from './recorded-programs.js';

const RECORDINGS = join(ROOT, 'test/fixtures/release-0.1.0/recordings');
const OUTCOMES = JSON.parse(readFileSync(join(RECORDINGS, '../outcomes.json'), 'utf8'));

/** Runs a program on its recording. `edit` first replaces a text in a copy of its second call. */
async function replayed(name: string, { match = 'conversation', edit = undefined } = {}) {
  const [folder, workspaceRoot] = [scratchFolder(), scratchFolder()];
  cpSync(join(RECORDINGS, name), folder, { recursive: true });
  if (edit) {
    const path = join(folder, '0002.fixture.ts');
    writeFileSync(path, readFileSync(path, 'utf8').replace(...edit));
  }
  const { config, run } = RECORDED_PROGRAMS[name];
  const replay = await replayRecording(folder, { match });
  const outputs = await run(
    testEngine(replay.configure({ ...config, safety: { workspaceRoot } })),
    workspaceRoot,
  );
  return { replay, outputs };
}

describe.each(['conversation', 'request', 'order'])('matched by %s', (match) => {
  test.each(Object.keys(RECORDED_PROGRAMS))('%s replays as release 0.1.0 ran it', async (name) => {
    const { replay, outputs } = await replayed(name, { match });
    replay.assertDone();
    expect(outcomesOf(outputs)).toEqual(OUTCOMES[name]);
  });
});

describe.each(Object.keys(RECORDED_PROGRAMS).filter((name) => name.startsWith('rule')))('%s', (name) => {
  test.each([
    ['what the user said', 'conversation', 'Can I deploy?', /Can I deploy.*Other/],
    ["a tool's result", 'conversation', 'Today is Friday.', /Today is Friday.*Other/],
    ['a rule', 'request', 'Never deploy on a Friday.', /system prompt lacks "Other"/],
  ])('still notices a change in %s', async (_, match, text, difference) => {
    const { replay } = await replayed(name, { match, edit: [text, 'Other'] });
    expect(() => replay.assertDone()).toThrow(difference);
  });

  test('a call that is not in it fails at once, with no status', async () => {
    const replay = await replayRecording(join(RECORDINGS, name));
    const engine = testEngine(replay.configure());
    await addTool(engine, 'look', () => 'ok');
    const { error } = await engine.run('Something else');
    expect(error).toMatchObject({
      code: 'PROVIDER_REJECTED',
      message: expect.stringMatching(/^Call 1 .* not expected/),
    });
    expect(error.details.status).toBeUndefined();
    expect(replay.requests).toHaveLength(1);
  });
});

test('a recorded refusal keeps its status', async () => {
  const { outputs } = await replayed('refusal-chat');
  expect(outputs[1].error.details).toMatchObject({ status: 400 });
});

test('a recording from a later release is refused', async () => {
  const edit = ['"request": {', '"request": { "format": 3,'];
  await expect(replayed('refusal-chat', { edit })).rejects.toThrow(/0002\.fixture\.ts.*upgrade ganglion/);
});

test('the recordings still pass the harness', async () => {
  const { passed } = await suite().fixtureDir(join(RECORDINGS, 'refusal-anthropic')).silent().runOrThrow();
  expect(passed).toBe(12);
});
