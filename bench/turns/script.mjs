/** What the scripted model says. A prompt is the name of a script. */
export const TOOL_CALLS = 5;

export const DELTAS = {
  plain: Array.from({ length: 200 }, (_, index) => `word${index} `),
  tools: Array.from({ length: 50 }, (_, index) => `word${index} `),
  wait: ['done'],
};

export const ADD = { name: 'add', description: 'Adds two numbers' };
