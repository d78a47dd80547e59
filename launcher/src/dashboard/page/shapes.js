// Ways to arrange a tree: in rows, as a Map from name to [x, y] with neighbours about 1 apart,
// or in wedges around its centre.

const ROW = 0.55;

/** Hangs the graph from `top`. Parts that no known link reaches hang there too. */
function hang(graph, top) {
  const entries = new Map();
  const grow = (name, parent) => {
    const queue = [[name, parent]];
    for (const [next, above] of queue) {
      if (entries.has(next)) continue;
      const entry = {
        name: next,
        parent: above,
        depth: above ? above.depth + 1 : 0,
        children: [],
        leaves: 0,
      };
      entries.set(next, entry);
      above?.children.push(entry);
      for (const neighbour of graph.get(next)) queue.push([neighbour, entry]);
    }
  };
  grow(top, null);
  for (const name of graph.keys()) grow(name, entries.get(top));

  // Each entry owns as many consecutive rows as it has leaves, from `first` on.
  const order = [...entries.values()];
  for (const entry of order.toReversed()) {
    entry.leaves ||= 1;
    if (entry.parent) entry.parent.leaves += entry.leaves;
  }
  order[0].first = 0;
  for (const entry of order) {
    let row = entry.first;
    for (const child of entry.children) {
      child.first = row;
      row += child.leaves;
    }
  }
  for (const entry of order.toReversed()) {
    const { children } = entry;
    entry.row = children.length ? (children[0].row + children.at(-1).row) / 2 : entry.first;
  }
  return order;
}

const deepest = (order) => order.reduce((a, b) => (b.depth > a.depth ? b : a));

function centre(graph, root) {
  let entry = deepest(hang(graph, deepest(hang(graph, root)).name));
  for (let steps = Math.floor(entry.depth / 2); steps > 0; steps--) entry = entry.parent;
  return entry.name;
}

const layers = (order) => new Map(order.map(({ name, row, depth }) => [name, [row * ROW, depth]]));

const turned = (points) => new Map([...points].map(([name, [x, y]]) => [name, [y, x]]));

/** The node with no branch that holds more than half of the leaves. */
function centreOfLeaves(graph, root) {
  const order = hang(graph, centre(graph, root));
  return order.findLast((entry) => 2 * entry.leaves > order[0].leaves).name;
}

/** Each node gets a wedge of the circle by its leaves, and `bonus` more for each inner node. */
function share(order, bonus) {
  const weightOf = (entries) => entries.reduce((sum, entry) => sum + entry.weight, 0);
  for (const entry of order.toReversed())
    entry.weight = entry.children.length ? weightOf(entry.children) + bonus : 1;
  Object.assign(order[0], { angle: Math.PI / 2, wedge: 2 * Math.PI });
  for (const { angle, wedge, children } of order) {
    const unit = wedge / weightOf(children);
    let edge = angle - wedge / 2;
    for (const child of children) {
      child.wedge = unit * child.weight;
      child.angle = edge + child.wedge / 2;
      edge += child.wedge;
    }
  }
  return order;
}

/** The arrangements in wedges that are worth trying. */
export function wedges(graph, root) {
  const middles = new Set([centre(graph, root), centreOfLeaves(graph, root)]);
  return [...middles].flatMap((middle) => [0, 0.5].map((bonus) => share(hang(graph, middle), bonus)));
}

/** A deep tree, left to right and back again. It turns only where a single link goes on. */
function bands(order, columns) {
  const levels = Array.from({ length: deepest(order).depth + 1 }, () => []);
  for (const entry of order) levels[entry.depth].push(entry);
  const points = new Map();
  let [x, direction, top, band] = [0, 1, 0, []];
  const placeBand = () => {
    const used = [...new Set(band.map(([entry]) => entry.row))].sort((a, b) => a - b);
    for (const [entry, column] of band) points.set(entry.name, [column, top + used.indexOf(entry.row) * ROW]);
    top += (used.length - 1) * ROW + 1;
    band = [];
  };
  levels.forEach((level, depth) => {
    band.push(...level.map((entry) => [entry, x]));
    const isAtEdge = direction > 0 ? x >= columns - 1 : x <= 0;
    if (isAtEdge && level.length === 1 && levels[depth + 1]?.length === 1) {
      placeBand();
      direction = -direction;
    } else {
      x += direction;
    }
  });
  placeBand();
  return points;
}

/** The arrangements in rows that are worth trying, each with how much its familiarity counts. */
export function rows(graph, root, aspect) {
  const fromRoot = hang(graph, root);
  const fromCentre = hang(graph, centre(graph, root));
  const isPath = fromRoot[0].leaves === 1;
  const shapes = [
    { points: isPath ? turned(layers(fromRoot)) : layers(fromRoot), merit: 1.35 },
    { points: turned(layers(fromRoot)), merit: 1 },
    { points: turned(layers(fromCentre)), merit: 1 },
  ];
  const fromEnd = isPath ? fromRoot : hang(graph, deepest(fromRoot).name);
  const length = deepest(fromEnd).depth + 1;
  if (length > 4) {
    const columns = Math.round(Math.sqrt(length * aspect));
    for (const more of [0, 1, 3]) shapes.push({ points: bands(fromEnd, columns + more), merit: 1 });
  }
  return shapes;
}
