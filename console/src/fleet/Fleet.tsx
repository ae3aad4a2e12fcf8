import type { ComponentChildren, JSX } from 'preact';
import type { TaskState } from '../../../src/protocol/tasks.js';
import { post } from '../api.js';
import { Empty, Problem, useAction } from '../Notices.js';
import { useLoaded } from '../use-loaded.js';
import { type FleetState, loadFleet, MAX_TASKS } from './fleet.js';

const REFRESH_MS = 2_000;
const TONES: Record<string, string> = { ready: 'ok', disconnected: 'danger' };

export function Fleet(): JSX.Element {
  const { value, problem, reload } = useLoaded(loadFleet, REFRESH_MS);
  const isCut =
    value && [value.pending, value.leased, value.parked].some(({ length }) => length >= MAX_TASKS);
  return (
    <main class="fleet">
      <Problem text={problem} />
      {!value && !problem && <Empty>Loading…</Empty>}
      {isCut && <Empty>Only the first {MAX_TASKS} tasks of each status are counted.</Empty>}
      {value && (
        <>
          <Neurons {...value} />
          <Queues {...value} />
          <Parked tasks={value.parked} onRetried={reload} />
        </>
      )}
    </main>
  );
}

function Neurons({ neurons, leased }: FleetState): JSX.Element {
  const rows = neurons.flatMap(({ neuronId, state, capabilities }) =>
    capabilities.map(({ type, concurrency }, index) => {
      const taken = leased.filter((task) => task.neuronId === neuronId && task.type === type).length;
      return (
        <tr key={`${neuronId} ${type}`}>
          <td>{index === 0 && <b>{neuronId}</b>}</td>
          <td>{index === 0 && <span class={`badge ${TONES[state] ?? 'warn'}`}>{state}</span>}</td>
          <td>
            <code>{type}</code>
          </td>
          <td>
            <progress max={concurrency} value={taken} /> {taken} of {concurrency}
          </td>
        </tr>
      );
    }),
  );
  return (
    <Table title="Neurons" columns={['Neuron', 'Connection', 'Capability', 'Slots in use']} rows={rows}>
      No neuron is connected.
    </Table>
  );
}

function Queues({ pending, leased }: FleetState): JSX.Element {
  const types = [...new Set([...pending, ...leased].map(({ type }) => type))].sort();
  const rows = types.map((type) => {
    const waiting = pending.filter((task) => task.type === type);
    return (
      <tr key={type}>
        <td>
          <code>{type}</code>
        </td>
        <td>
          {waiting.length}{' '}
          {waiting.some((task) => task.waitingFor) && <span class="badge warn">no neuron</span>}
        </td>
        <td>{leased.filter((task) => task.type === type).length}</td>
      </tr>
    );
  });
  return (
    <Table title="Queues" columns={['Capability', 'Waiting', 'Running']} rows={rows}>
      No task is waiting or running.
    </Table>
  );
}

function Parked({ tasks, onRetried }: { tasks: TaskState[]; onRetried(): void }): JSX.Element {
  const { problem, act } = useAction();
  const retry = (id: string) => act(() => post(`/v1/tasks/${encodeURIComponent(id)}/retry`).then(onRetried));
  const rows = tasks.map(({ id, type, attempts, failures }) => (
    <tr key={id}>
      <td>{id}</td>
      <td>
        <code>{type}</code>
      </td>
      <td>{attempts}</td>
      <td>{failures.at(-1)?.reason}</td>
      <td>
        <button type="button" aria-label={`Retry ${id}`} onClick={() => retry(id)}>
          Retry
        </button>
      </td>
    </tr>
  ));
  return (
    <>
      <Table
        title="Parked tasks"
        columns={['Task', 'Capability', 'Attempts', 'Last failure', 'Action']}
        rows={rows}
      >
        No task is parked.
      </Table>
      <Problem text={problem} />
    </>
  );
}

interface TableProps {
  title: string;
  columns: string[];
  rows: JSX.Element[];
  /** What stands in for no rows. */
  children: ComponentChildren;
}

function Table({ title, columns, rows, children }: TableProps): JSX.Element {
  return (
    <section class="card" aria-label={title}>
      <h2>{title}</h2>
      {rows.length === 0 ? (
        <Empty>{children}</Empty>
      ) : (
        <table>
          <thead>
            <tr>
              {columns.map((column) => (
                <th key={column} scope="col">
                  {column}
                </th>
              ))}
            </tr>
          </thead>
          <tbody>{rows}</tbody>
        </table>
      )}
    </section>
  );
}
