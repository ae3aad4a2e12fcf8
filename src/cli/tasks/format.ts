import type { Progress } from '../../protocol/frames.js';
import type { TaskState } from '../../protocol/tasks.js';
import { printableJson } from '../../util/printable.js';
import { columns, oneLine } from '../render/columns.js';

export const asJson = (value: unknown): string => printableJson(value ?? null, 2);

export function progressLine({ percent, message, data }: Progress): string {
  const parts = [percent === undefined ? undefined : `${percent}%`, message, JSON.stringify(data)];
  return oneLine(parts.filter(Boolean).join(' '));
}

export function taskTable(tasks: TaskState[]): string {
  if (tasks.length === 0) return 'No tasks.';
  return columns([
    ['ID', 'TYPE', 'ATTEMPTS', 'CREATED', 'STATUS'],
    ...tasks.map((task) => [task.id, task.type, attemptsOf(task), timeOf(task.createdAt), statusOf(task)]),
  ]);
}

export function taskDetails(task: TaskState): string {
  const fields = {
    id: task.id,
    type: task.type,
    status: statusOf(task),
    user: task.onBehalfOf,
    organisation: task.orgId,
    neuron: task.neuronId,
    attempts: attemptsOf(task),
    created: timeOf(task.createdAt),
    deadline: timeOf(task.deadline),
  };
  return columns([
    ...Object.entries(fields).flatMap(([name, value]) => (value === undefined ? [] : [[name, value]])),
    ...task.failures.map(({ kind, reason }) => ['failure', `${kind}: ${reason}`]),
  ]);
}

const statusOf = ({ status }: TaskState) =>
  status === 'pending' ? 'pending (waiting for a neuron)' : status;
const attemptsOf = ({ attempts, maxAttempts }: TaskState) => `${attempts}/${maxAttempts}`;
const timeOf = (ms: number) => new Date(ms).toISOString();
