import type { JSX } from 'preact';
import { Arrowhead } from './Arrowhead.js';
import { useDrawing } from './layout.js';
import type { Chart } from './pipeline-chart.js';

let chart: Promise<Chart> | undefined;

function loadChart(): Promise<Chart> {
  chart ??= import('./pipeline-chart.js').then(({ drawPipeline }) => drawPipeline());
  return chart.catch((error: unknown) => {
    chart = undefined;
    throw error;
  });
}

/** The pipeline, with the states and arrows of `path` marked and its last state lit. */
export function Statechart({ path }: { path: string[] }): JSX.Element {
  const { drawing, failed } = useDrawing(loadChart, 'pipeline');
  if (failed)
    return (
      <p class="run-error" role="alert">
        The statechart could not be drawn. Reload the page.
      </p>
    );
  if (!drawing) return <p class="run-note">Drawing the statechart…</p>;
  const { width, height, states } = drawing;
  const active = path.at(-1);
  const arrows = drawing.arrows
    .map((arrow) => ({
      ...arrow,
      taken: path.some((key, at) => key === arrow.from && path[at + 1] === arrow.to),
    }))
    .sort((a, b) => Number(a.taken) - Number(b.taken));
  return (
    <svg
      class="run-chart"
      viewBox={`0 0 ${width} ${height}`}
      width={width}
      role="img"
      aria-label={`The pipeline's statechart. ${active ? `The run's path: ${path.join(', ')}.` : 'No state is active.'}`}
    >
      <Arrowhead id="run-head" />
      <Arrowhead id="run-head-taken" />
      {arrows.map(({ from, to, triggers, route, isExit, taken }) => (
        <path
          key={`${from} ${to}`}
          class="run-arrow"
          d={route}
          data-from={from}
          data-to={to}
          data-exit={isExit}
          data-taken={taken}
        >
          <title>{`${from} → ${to}: ${triggers.join(', ')}`}</title>
        </path>
      ))}
      {arrows.map(
        ({ from, to, guard, labelAt }) =>
          labelAt && (
            <text key={`${from} ${to}`} class="run-guard" {...labelAt}>
              {guard}
            </text>
          ),
      )}
      {states.map(({ key, isFinal, x, y, width, height }) => (
        <g
          key={key}
          class="run-state"
          transform={`translate(${x} ${y})`}
          data-state={key}
          data-active={key === active || undefined}
          data-visited={path.includes(key) || undefined}
        >
          <rect width={width} height={height} rx={isFinal ? height / 2 : 6} />
          <text x={width / 2} y={height / 2}>
            {key}
          </text>
        </g>
      ))}
    </svg>
  );
}
