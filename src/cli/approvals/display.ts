import type { ApprovalRequest } from '../../protocol/tool.js';
import type { Style, Terminal } from '../render/terminal.js';
import { visible } from './visible.js';

/** Marks every line that a model wrote, so that none can pass for a line of ours. */
const MARGIN = '│ ';
const FITS_ANY_SCREEN = 20;
const DIFF_START = /^(diff --git |--- )/;
const DIFF_STYLES: Record<string, Style> = { '+': 'green', '-': 'red', '@': 'cyan' };

/** Shows the whole of what a call would do: its command, its diff, or else its arguments. Nothing is cut. */
export function showCall(terminal: Terminal, request: ApprovalRequest): void {
  const { tool, sideEffect, agent, stepId, preview, input } = request;
  const origin = agent ? `, for the agent ${agent}` : stepId ? `, for the step ${stepId}` : '';
  terminal.note(visible(`${tool} needs approval (${sideEffect}${origin})`), 'yellow');
  const isDiff = input.command === undefined && DIFF_START.test(preview ?? '');
  const lines = textOf(request).replace(/\n$/, '').split('\n');
  for (const line of lines)
    terminal.note(MARGIN + visible(line), isDiff ? DIFF_STYLES[line.charAt(0)] : undefined);

  const rows = lines.reduce((sum, line) => sum + Math.floor(visible(line).length / terminal.columns) + 1, 0);
  if (rows > FITS_ANY_SCREEN)
    terminal.note(`That is about ${rows} lines. Scroll up to read them all.`, 'yellow');
}

function textOf({ preview, input }: ApprovalRequest): string {
  const { command, ...rest } = input;
  if (typeof command !== 'string') return preview || JSON.stringify(input, null, 2);
  const others = Object.entries(rest).map(([name, value]) => `(${name}: ${JSON.stringify(value)})`);
  return [preview || command, ...others].join('\n');
}
