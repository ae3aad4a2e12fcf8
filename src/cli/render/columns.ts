import { printable } from '../../util/printable.js';

export const oneLine = (text: string) => printable(text).replace(/[\n\t]/g, ' ');

/** Rows of cells, aligned. Any text is safe here. */
export function columns(table: string[][]): string {
  const rows = table.map((row) => row.map(oneLine));
  const widths = rows[0]?.map((_, column) => Math.max(...rows.map((row) => row[column]?.length ?? 0))) ?? [];
  const line = (row: string[]) => row.map((cell, column) => cell.padEnd(widths[column] ?? 0)).join('  ');
  return rows.map((row) => line(row).trimEnd()).join('\n');
}
