import type { ELK, ElkExtendedEdge, ElkNode } from 'elkjs/lib/elk-api.js';
import { useEffect, useState } from 'preact/hooks';

let engine: Promise<ELK> | undefined;

/** Lays a graph out from top to bottom, in the order given where it can. The engine is large, so it loads on first use. */
export async function layOut(graph: ElkNode): Promise<ElkNode> {
  engine ??= import('elkjs/lib/elk.bundled.js').then((elk) => new elk.default());
  const elk = await engine.catch((error: unknown) => {
    engine = undefined;
    throw error;
  });
  return elk.layout(graph, {
    layoutOptions: {
      'elk.algorithm': 'layered',
      'elk.direction': 'DOWN',
      'elk.layered.considerModelOrder.strategy': 'NODES_AND_EDGES',
      'elk.layered.nodePlacement.strategy': 'NETWORK_SIMPLEX',
    },
  });
}

/** The SVG path of an edge that has been laid out. */
export function routeOf({ sections = [] }: ElkExtendedEdge): string {
  return sections
    .map(({ startPoint, bendPoints = [], endPoint }) => [startPoint, ...bendPoints, endPoint])
    .map((points) => `M${points.map(({ x, y }) => `${x} ${y}`).join('L')}`)
    .join('');
}

/** The result of `draw`, made again only when `key` changes. Both fields are unset until it is ready. */
export function useDrawing<T>(draw: () => Promise<T>, key: string): { drawing?: T; failed?: boolean } {
  const [result, setResult] = useState<{ key: string; drawing?: T; failed?: boolean }>();
  useEffect(() => {
    let isCurrent = true;
    draw().then(
      (drawing) => isCurrent && setResult({ key, drawing }),
      () => isCurrent && setResult({ key, failed: true }),
    );
    return () => {
      isCurrent = false;
    };
  }, [key]);
  return result?.key === key ? result : {};
}
