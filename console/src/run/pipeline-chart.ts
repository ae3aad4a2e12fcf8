/** The picture of the pipeline, made from the machine that runs it. */
import { type DirectedGraphEdge, toDirectedGraph } from 'xstate/graph';
import { pipelineMachine } from '../../../src/machines/pipeline.js';
import { layOut, routeOf } from './layout.js';

const STATE = { width: 104, height: 28 };
const LABEL = { charWidth: 5.6, height: 12 };
const RAIL_X = 2;

interface Arrow {
  from: string;
  to: string;
  /** Every event, with its guard, that takes this way. */
  triggers: string[];
  guard?: string;
}

export interface Chart {
  width: number;
  height: number;
  states: ({ key: string; isFinal: boolean; x: number; y: number } & typeof STATE)[];
  arrows: (Arrow & { route: string; isExit?: boolean; labelAt?: { x: number; y: number } })[];
}

/** Nearly every state can end early in `output`. Those arrows share one rail at the side, outside the layout. */
export async function drawPipeline(): Promise<Chart> {
  const nodes = toDirectedGraph(pipelineMachine).children;
  const keys = nodes.map(({ stateNode }) => stateNode.key);
  const all = arrowsOf(nodes.flatMap(({ edges }) => edges));
  const exits = all.filter(({ from, to }) => to === 'output' && keys[keys.indexOf(from) + 1] !== to);
  const ways = all.filter((arrow) => !exits.includes(arrow));
  const laid = await layOut({
    id: pipelineMachine.id,
    layoutOptions: {
      'elk.padding': '[top=6,left=24,bottom=6,right=6]',
      'elk.layered.cycleBreaking.strategy': 'MODEL_ORDER',
      'elk.layered.spacing.nodeNodeBetweenLayers': '16',
      'elk.layered.spacing.edgeNodeBetweenLayers': '8',
      'elk.layered.spacing.edgeEdgeBetweenLayers': '6',
      'elk.spacing.edgeNode': '10',
      'elk.spacing.edgeEdge': '8',
    },
    children: keys.map((id) => ({ id, ...STATE })),
    edges: ways.map(({ from, to, guard }) => ({
      id: `${from} ${to}`,
      sources: [from],
      targets: [to],
      layoutOptions: { 'elk.layered.priority.straightness': guard ? '0' : '10' },
      labels: guard
        ? [
            {
              text: guard,
              width: guard.length * LABEL.charWidth,
              height: LABEL.height,
              layoutOptions: { 'elk.edgeLabels.inline': 'true' },
            },
          ]
        : [],
    })),
  });
  const states = nodes.map(({ stateNode: { key, type } }) => {
    const { x = 0, y = 0 } = laid.children?.find(({ id }) => id === key) ?? {};
    return { key, isFinal: type === 'final', x, y, ...STATE };
  });
  const sideOf = (key: string) => {
    const { x = 0, y = 0 } = states.find((state) => state.key === key) ?? {};
    return { x, y: y + STATE.height / 2 };
  };
  const routedExits = exits.map((arrow) => {
    const [start, end] = [sideOf(arrow.from), sideOf(arrow.to)];
    return { ...arrow, isExit: true, route: `M${start.x} ${start.y}H${RAIL_X}V${end.y}H${end.x}` };
  });
  const routedWays = ways.flatMap((arrow) => {
    const edge = laid.edges?.find(({ id }) => id === `${arrow.from} ${arrow.to}`);
    if (!edge) return [];
    const [labelAt] = (edge.labels ?? []).map(({ x = 0, y = 0, width = 0 }) => ({
      x: x + width / 2,
      y: y + LABEL.height / 2,
    }));
    return { ...arrow, route: routeOf(edge), labelAt };
  });
  return {
    width: laid.width ?? 0,
    height: laid.height ?? 0,
    states,
    arrows: [...routedExits, ...routedWays],
  };
}

/** One arrow for each pair of states. Transitions that stay in their state are left out. */
function arrowsOf(edges: DirectedGraphEdge[]): Arrow[] {
  const arrows = new Map<string, Arrow>();
  for (const { source, target, transition } of edges) {
    if (source === target) continue;
    const given: unknown = transition.guard;
    const name = typeof given === 'object' && given && 'type' in given ? given.type : given;
    const guard = typeof name === 'string' ? name : undefined;
    const event = transition.eventType.replace(/^xstate\.(done|error)\..*/, '$1');
    const id = `${source.key} ${target.key}`;
    const arrow = arrows.get(id) ?? { from: source.key, to: target.key, triggers: [], guard };
    arrow.triggers.push(guard ? `${event} [${guard}]` : event);
    arrows.set(id, arrow);
  }
  return [...arrows.values()];
}
