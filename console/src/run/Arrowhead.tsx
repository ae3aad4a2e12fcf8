import type { JSX } from 'preact';

/** An SVG marker. `run.css` colours it, and attaches it to arrows, by its id. */
export function Arrowhead({ id }: { id: string }): JSX.Element {
  return (
    <marker
      id={id}
      markerWidth="7"
      markerHeight="7"
      refX="7"
      refY="3.5"
      orient="auto"
      markerUnits="userSpaceOnUse"
    >
      <path d="M0 0L7 3.5L0 7z" />
    </marker>
  );
}
