// Tries each arrangement, spread until nothing collides, and keeps the one that shows largest.

import { bounds, collisions, discs, furnish, sizesFor } from "./geometry.js";
import { rows, wedges } from "./shapes.js";
import { springs } from "./springs.js";

const GROWTH = 1.06;
const MAX_SPREADS = 45;
const MAX_PUSHES = 80;
const MAX_STRETCH = 2.4;
/** A small tree gets longer links, up to a point, rather than larger parts. */
const MAX_SCALE = 1.55;
const MAX_SLACK = 1.8;
/** Springs cost the square of the size. A larger mesh is drawn as a tree with links across it. */
const MAX_SPRUNG_NODES = 200;

/** Map from name to its neighbours, including those that only a neighbour has named. */
export function graphOf(nodes) {
  const graph = new Map(nodes.map(({ name }) => [name, new Set()]));
  for (const { name, neighbours } of nodes) {
    for (const neighbour of neighbours) {
      if (!graph.has(neighbour)) graph.set(neighbour, new Set());
      graph.get(name).add(neighbour);
      graph.get(neighbour).add(name);
    }
  }
  const inOrder = new Intl.Collator("en", { numeric: true }).compare;
  return new Map(
    [...graph.keys()].sort(inOrder).map((name) => [name, new Set([...graph.get(name)].sort(inOrder))]),
  );
}

/** Each link once, as [a, b]. */
export function linksOf(graph) {
  const done = new Set();
  return [...graph].flatMap(([a, neighbours]) => {
    done.add(a);
    return [...neighbours].filter((b) => !done.has(b)).map((b) => [a, b]);
  });
}

const clamp = (value, most) => Math.min(Math.max(value, 1 / most), most);

const scaled = (points, wide, high) =>
  new Map([...points].map(([name, [x, y]]) => [name, [x * wide, y * high]]));

/** `scale` is how large it can be shown in `room`. */
function measure(graph, points, sizes, room) {
  const places = furnish(graph, points, sizes);
  const box = bounds(discs(places, sizes));
  return { points, places, sizes, box, scale: Math.min(room.width / box.width, room.height / box.height) };
}

const isClear = ({ places, sizes }) => collisions(places, sizes).next().done;

/** Widens all gaps alike. It gives up once the result would be smaller than `leastScale`. */
function spread(graph, points, sizes, room, leastScale) {
  const raw = bounds([...points.values()].map((at) => ({ at, radius: 0.3 })));
  const stretch = Math.sqrt(clamp((room.width * raw.height) / (room.height * raw.width), MAX_STRETCH));
  for (let round = 0; round <= MAX_SPREADS; round++) {
    const unit = 0.6 * sizes.link * GROWTH ** round;
    const layout = measure(graph, scaled(points, unit * stretch, unit / stretch), sizes, room);
    if (layout.scale <= leastScale) break;
    if (round === MAX_SPREADS || isClear(layout)) return layout;
  }
  return null;
}

/** Moves outwards, each in its wedge, only the nodes that collide. */
function pushOut(graph, order, sizes, room, leastScale) {
  const stretch = Math.sqrt(clamp(room.width / room.height, 1.6));
  const byName = new Map(order.map((entry) => [entry.name, entry]));
  for (const entry of order) entry.radius = entry.parent ? (2 * sizes.node) / entry.wedge : 0;
  for (let round = 0; ; round++) {
    for (const entry of order.slice(1))
      entry.radius = Math.max(entry.radius, entry.parent.radius + 0.75 * sizes.link);
    const points = new Map(
      order.map(({ name, angle, radius }) => [name, [radius * Math.cos(angle), radius * Math.sin(angle)]]),
    );
    const layout = measure(graph, scaled(points, stretch, 1 / stretch), sizes, room);
    if (layout.scale <= leastScale) return null;
    const outer = (a, b) => (a.radius > b.radius ? a : b);
    const crowded = new Set(
      [...collisions(layout.places, sizes)].map((pair) => outer(...pair.map((name) => byName.get(name)))),
    );
    crowded.delete(order[0]);
    if (crowded.size === 0) return layout;
    if (round === MAX_PUSHES)
      return spread(graph, scaled(points, 1 / sizes.link, 1 / sizes.link), sizes, room, leastScale);
    for (const entry of crowded) entry.radius += sizes.link / 12 + round / 6;
  }
}

function fill(graph, layout, room) {
  const scale = Math.min(layout.scale, MAX_SCALE);
  const [wide, high] = ["width", "height"].map((side) =>
    Math.min(room[side] / scale / layout.box[side], MAX_SLACK),
  );
  const filled = measure(graph, scaled(layout.points, wide, high), layout.sizes, room);
  return isClear(filled) ? filled : layout;
}

/** `room` is { width, height } in pixels. */
export function layOut(graph, root, room) {
  const sizes = sizesFor([...graph.keys()]);
  const radialSizes = { ...sizes, hasTurnedNames: !sizes.hasText };
  let [best, bestScore] = [null, 0];
  const consider = (layout, merit) => {
    const score = layout && merit * Math.min(layout.scale, MAX_SCALE);
    if (score > bestScore) [best, bestScore] = [layout, score];
  };
  if (linksOf(graph).length >= graph.size && graph.size <= MAX_SPRUNG_NODES)
    return fill(graph, spread(graph, springs(graph), sizes, room, 0), room);
  for (const { points, merit } of rows(graph, root, room.width / room.height)) {
    consider(spread(graph, points, sizes, room, bestScore / merit), merit);
  }
  for (const order of wedges(graph, root)) consider(pushOut(graph, order, radialSizes, room, bestScore), 1);
  return fill(graph, best, room);
}
