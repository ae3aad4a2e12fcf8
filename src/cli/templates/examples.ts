import type { Template } from './config.js';

const RULE = `---
name: small-changes
description: Keep each change to what was asked for
type: preference
---

Change only what the request calls for. If you notice another problem, mention it and leave it as it is.
`;

const TOOL = `---
name: look-up-order
description: Find an order by its number
sideEffect: readonly
idempotent: true
trigger: { type: explicit }
inputSchema:
  type: object
  properties:
    number: { type: string, description: The order's number }
  required: [number]
execute: lookUpOrder
---

An example of a tool whose code lives in the service that embeds the engine:

    engine.registry.registerExecutor('lookUpOrder', ({ number }) => orders.find(number));

The explicit trigger keeps it from being offered to the model. Remove that line once the executor exists.
`;

const SKILL = `---
name: commit-messages
description: How to write a git commit message for this project
---

Read the diff first. Give a short subject in the imperative, then a blank line, then the reason for the change.
`;

const AGENT = `---
name: reviewer
description: Reviews uncommitted changes and reports the faults that it finds
availableTools: [git-diff, read-file, search-code]
---

Read the diff, and the code around each change. Report faults in order of severity, each with its file and line.
`;

const MINIMAL = { 'rules/small-changes.md': RULE, 'tools/look-up-order.md': TOOL };

/** Example descriptors, by their path inside `.ganglion`. */
export const EXAMPLES: Record<Template, Record<string, string>> = {
  minimal: MINIMAL,
  full: { ...MINIMAL, 'skills/commit-messages/SKILL.md': SKILL, 'agents/reviewer.md': AGENT },
};
