// Arranges a graph with cycles, so that distances on the page follow distances in hops.

const ROUNDS = 200;

function hopsFrom(graph, start) {
  const hops = new Map([[start, 0]]);
  for (const [name, distance] of hops)
    for (const next of graph.get(name)) if (!hops.has(next)) hops.set(next, distance + 1);
  return hops;
}

/** Hops to two far-apart pairs of nodes give a start that is not folded over. */
function start(hops) {
  const farthest = (score) => hops.reduce((best, _, node) => (score(node) > score(best) ? node : best), 0);
  const a = farthest((node) => hops[0][node]);
  const b = farthest((node) => hops[a][node]);
  const fromBoth = (node) => Math.min(hops[a][node], hops[b][node]);
  const c = farthest((node) => fromBoth(node) - 1 / (2 + hops.reduce((sum, row) => sum + row[node], 0)));
  const d = farthest((node) => Math.min(fromBoth(node), hops[c][node]) + hops[c][node]);
  return hops.map((row, node) => [
    row[a] - row[b] + 0.1 * Math.sin(node),
    row[c] - row[d] + 0.1 * Math.cos(node),
  ]);
}

/** A Map from name to [x, y], with neighbours about 1 apart and the longer side across. */
export function springs(graph) {
  const names = [...graph.keys()];
  const reached = names.map((name) => hopsFrom(graph, name));
  const hops = reached.map((row) => names.map((name) => row.get(name) ?? Math.sqrt(names.length)));
  const points = start(hops);
  for (let round = 0; round < ROUNDS; round++) {
    points.forEach(([x, y], node) => {
      let [sumX, sumY, weights] = [0, 0, 0];
      points.forEach(([otherX, otherY], other) => {
        if (other === node) return;
        const wanted = hops[node][other];
        const [stretch, weight] = [wanted / (Math.hypot(x - otherX, y - otherY) || 1), 1 / wanted ** 2];
        sumX += weight * (otherX + stretch * (x - otherX));
        sumY += weight * (otherY + stretch * (y - otherY));
        weights += weight;
      });
      points[node] = [sumX / weights, sumY / weights];
    });
  }
  const angles = Array.from({ length: 60 }, (_, step) => (step * Math.PI) / 60);
  const turn = (angle) =>
    points.map(([x, y]) => [x * Math.cos(angle) - y * Math.sin(angle), x * Math.sin(angle) + y * Math.cos(angle)]);
  const height = (turned) => Math.max(...turned.map(([, y]) => y)) - Math.min(...turned.map(([, y]) => y));
  const flattest = angles.map(turn).reduce((best, turned) => (height(turned) < height(best) ? turned : best));
  return new Map(names.map((name, node) => [name, flattest[node]]));
}
