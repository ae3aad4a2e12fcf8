import { notePart, notesIn } from '../../context/notes.js';
import { skillText } from '../../context/system-prompt.js';
import { toolDescriptorSchema } from '../../protocol/descriptors.js';
import { GanglionError } from '../../protocol/errors.js';
import { startOf } from '../../protocol/text.js';
import { nearest } from '../../protocol/validation.js';
import { readSkillFile } from '../../registry/discovery/skill-files.js';
import { isDiscoverable } from '../../registry/discovery/triggers.js';
import type { ToolGate } from '../../tools/gate.js';
import { withoutSecrets } from '../../tools/secrets.js';
import { secretsOf } from '../../util/secrets.js';
import type { Scope } from '../run/scope.js';
import { activationFor } from './activation.js';

const descriptor = toolDescriptorSchema.parse({
  kind: 'tool',
  name: 'read-skill',
  description:
    "Gives a skill's instructions, or with path one of its files. Read a skill that suits the task before you start, unless its instructions are already shown.",
  inputSchema: {
    type: 'object',
    properties: {
      name: { type: 'string', description: 'The name of the skill' },
      path: { type: 'string', description: "A file, relative to the skill's folder" },
    },
    required: ['name'],
  },
});

/** Reserves `read-skill` in `gate`, if there is a skill that this scope may read. */
export async function offerSkills(scope: Scope, gate: ToolGate, query: string): Promise<undefined> {
  const all = scope.run.services.registry.list('skill');
  if (all.length === 0) return;
  const activation = await activationFor(scope, query, () => gate.permitted());
  const noted = notesIn(scope.run.conversation.history);
  const skills = all.filter(
    (skill) =>
      isDiscoverable(skill) ||
      activation.reasonFor(skill) ||
      (skill.trigger?.type === 'explicit' && noted.includes(notePart(skillText(skill)).text)),
  );
  if (skills.length === 0) return;
  gate.reserve({
    descriptor,
    async execute({ name, path }) {
      const skill = skills.find((candidate) => candidate.name === name);
      if (skill && !path) return skillText(skill);
      if (skill)
        return withoutSecrets(await readSkillFile(skill, String(path)), secretsOf(scope.run.services.config));
      const given = startOf(String(name), 200);
      const hint = nearest(
        given,
        skills.map((candidate) => candidate.name),
      );
      throw new GanglionError('NOT_FOUND', `There is no skill named "${given}". Did you mean "${hint}"?`);
    },
  });
}
