import type { ElkNode } from 'elkjs/lib/elk-api.js';
import type { JSX } from 'preact';
import { Arrowhead } from './Arrowhead.js';
import { layOut, routeOf, useDrawing } from './layout.js';
import type { ShownStep } from './progress.js';

const CARD = { width: 184, height: 50 };

/** Nodes go by position, since a plan that was refused may repeat an id or name a step that it lacks. */
function graphOf(steps: ShownStep[]): ElkNode {
  return {
    id: 'plan',
    layoutOptions: { 'elk.layered.spacing.nodeNodeBetweenLayers': '28', 'elk.spacing.nodeNode': '14' },
    children: steps.map((_, index) => ({ id: `${index}`, ...CARD })),
    edges: steps.flatMap(({ dependsOn }, to) =>
      steps.flatMap(({ id }, from) =>
        dependsOn.includes(id) ? { id: `${from} ${to}`, sources: [`${from}`], targets: [`${to}`] } : [],
      ),
    ),
  };
}

/** A plan's steps as a list, placed over the arrows between them. Without a layout it is a plain list. */
export function PlanGraph({ steps }: { steps: ShownStep[] }): JSX.Element {
  const shape = JSON.stringify(steps.map(({ id, dependsOn }) => [id, dependsOn]));
  const { drawing, failed } = useDrawing(() => layOut(graphOf(steps)), shape);
  if (!drawing && !failed) return <p class="run-note">Drawing the plan…</p>;
  const size = { width: drawing?.width, height: drawing?.height };
  return (
    <div class="run-plan">
      <div style={size}>
        {drawing && (
          <svg {...size} aria-hidden="true">
            <Arrowhead id="run-head-plan" />
            {drawing.edges?.map((edge) => (
              <path key={edge.id} class="run-arrow" d={routeOf(edge)} />
            ))}
          </svg>
        )}
        <ol>
          {steps.map((step, index) => {
            const node = drawing?.children?.find(({ id }) => id === `${index}`);
            const { id, description, dependsOn, state, reason } = step;
            const doer = step.kind === 'tool' ? step.tool : step.kind === 'agent' ? step.agent : step.kind;
            return (
              <li
                key={index}
                style={node && { position: 'absolute', left: node.x, top: node.y, ...CARD }}
                title={[`${id}: ${description}`, reason].filter(Boolean).join('\n')}
                data-step={id}
                data-status={state}
              >
                <span class="run-clip">{description}</span>
                <small>
                  <span class="run-clip">{doer}</span> <b>{state}</b>
                </small>
                <span class="run-unseen">
                  Step {id}
                  {dependsOn.length > 0 && `, after ${dependsOn.join(', ')}`}. {reason}
                </span>
              </li>
            );
          })}
        </ol>
      </div>
    </div>
  );
}
