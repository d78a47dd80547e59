// Given the nodes' positions: where their buffers and names go, and whether anything collides.

/** Larger trees get buffers too small for text. Names go inside the nodes if all of them fit. */
export function sizesFor(names) {
  const hasNamesInside = names.every((name) => /^[ -~]{1,4}$/.test(name));
  return names.length <= 16
    ? {
        node: hasNamesInside ? 19 : 16,
        buffer: 22,
        lane: 14,
        font: 13,
        link: 128,
        hasText: true,
        hasNamesInside,
      }
    : {
        node: hasNamesInside ? 15 : 10,
        buffer: 10,
        lane: 6.5,
        font: 12.5,
        link: 66,
        hasText: false,
        hasNamesInside,
      };
}

export const along = ([x, y], angle, ahead, aside = 0) => [
  x + ahead * Math.cos(angle) - aside * Math.sin(angle),
  y + ahead * Math.sin(angle) + aside * Math.cos(angle),
];

const distance = (a, b) => Math.sqrt((a[0] - b[0]) ** 2 + (a[1] - b[1]) ** 2);
const FULL_TURN = 2 * Math.PI;
const MAX_LABEL_CHARS = 22;
/** That check takes time quadratic in the nodes. */
const MAX_NODES_KEPT_OFF_LINKS = 200;

/** A link's end has an OUT on its right-hand lane and an IN on its left, as traffic does. */
function placeEnds(name, graph, points, sizes) {
  const at = points.get(name);
  const ends = [...graph.get(name)].map((neighbour) => {
    const far = points.get(neighbour);
    return { neighbour, angle: Math.atan2(far[1] - at[1], far[0] - at[0]), length: distance(at, far) };
  });
  ends.sort((a, b) => a.angle - b.angle);
  ends.forEach((end, index) => {
    end.gapAfter = (ends[(index + 1) % ends.length].angle - end.angle + FULL_TURN) % FULL_TURN || FULL_TURN;
  });
  const nearest = sizes.node + sizes.buffer * 0.85;
  ends.forEach((end, index) => {
    // Links that leave at a narrow angle have room for their buffers only further out.
    const gap = Math.min(end.gapAfter, ends.at(index - 1).gapAfter, Math.PI / 2);
    const clear = (sizes.lane + sizes.buffer * 0.6) / Math.tan(gap / 2) + sizes.buffer * 0.4;
    end.reach = Math.min(Math.max(nearest, clear), end.length);
    end.OUT = along(at, end.angle, end.reach, sizes.lane);
    end.IN = along(at, end.angle, end.reach, -sizes.lane);
  });
  return ends;
}

/** How far a name keeps from the middle of a link. */
const clearance = (sizes) => sizes.lane + sizes.font / 2 + 1;

function placeLabel(name, at, angle, gap, isRadial, sizes) {
  const chars = [...name];
  if (sizes.hasNamesInside) {
    return {
      text: name,
      at,
      font: Math.min(sizes.font, (sizes.node * 3.1) / chars.length),
      anchor: "inside",
      spots: [],
    };
  }
  const text =
    chars.length > MAX_LABEL_CHARS ? `${chars.slice(0, 12).join("")}…${chars.slice(-7).join("")}` : name;
  const width =
    [...text].reduce((sum, char) => sum + (char > "\u2e7f" ? 1 : /\p{Lu}/u.test(char) ? 0.75 : 0.58), 0) *
    sizes.font;
  const isLeftward = Math.cos(angle) < 0;
  const isCentred = !isRadial && Math.abs(Math.cos(angle)) < 0.35;
  // Between links at a narrow angle there is room only further out.
  const clear = clearance(sizes) / Math.sin(Math.min(gap, Math.PI) / 2);
  const start = along(at, angle, Math.max(clear, sizes.node + sizes.buffer + (isCentred ? 10 : 5)));
  const heading = isRadial ? angle : isLeftward ? Math.PI : 0;
  const spots = [];
  for (let ahead = sizes.font / 2; ahead < width; ahead += sizes.font) {
    spots.push(along(start, heading, isCentred ? ahead - width / 2 : ahead));
  }
  const turn = isRadial ? angle + (isLeftward ? Math.PI : 0) : 0;
  return {
    text,
    at: start,
    font: sizes.font,
    turn,
    anchor: isCentred ? "middle" : isLeftward ? "end" : "start",
    spots,
  };
}

/** Map from name to { at, open, ends, ext, label }. EXT and the name go in the widest gap between links. */
export function furnish(graph, points, sizes) {
  const place = (name) => {
    const at = points.get(name);
    const ends = placeEnds(name, graph, points, sizes);
    const widest = ends.reduce((a, b) => (b.gapAfter > a.gapAfter + 0.01 ? b : a), ends[0]);
    const open = widest ? widest.angle + widest.gapAfter / 2 : Math.PI / 2;
    const ext = along(at, open, sizes.node + sizes.buffer / 2 + 1);
    const labelled = (isRadial) => placeLabel(name, at, open, widest?.gapAfter ?? Math.PI, isRadial, sizes);
    const level = labelled(false);
    const isHemmedIn = ends.some((end) => crosses(level, at, end, sizes));
    const label = isHemmedIn || (ends.length === 1 && sizes.hasTurnedNames) ? labelled(true) : level;
    return [name, { name, at, open, ends: new Map(ends.map((end) => [end.neighbour, end])), ext, label }];
  };
  return new Map([...graph.keys()].map(place));
}

/** Everything that is drawn, as discs. Parts of one owner may touch. */
export function discs(places, sizes) {
  return [...places.values()].flatMap((owner) => [
    { at: owner.at, radius: sizes.node + 1, owner },
    { at: owner.ext, radius: sizes.buffer / 2, owner },
    ...owner.label.spots.map((at) => ({ at, radius: sizes.font / 2, owner })),
    ...[...owner.ends.values()].flatMap((end) =>
      [end.IN, end.OUT].map((at) => ({ at, radius: sizes.buffer * 0.55, owner })),
    ),
  ]);
}

function distanceToLink(at, from, { angle, length }) {
  const ahead = (at[0] - from[0]) * Math.cos(angle) + (at[1] - from[1]) * Math.sin(angle);
  return ahead < 0 || ahead > length ? Infinity : distance(at, along(from, angle, ahead));
}

const crosses = (label, from, end, sizes) =>
  label.spots.some((spot) => distanceToLink(spot, from, end) < clearance(sizes));

/** Yields [a, b] for two nodes whose parts touch, and [a, a] for one that lies on a link, or whose name does. */
export function* collisions(places, sizes) {
  for (const [name, { ends }] of places) {
    for (const { neighbour, reach, length } of ends.values()) {
      const between = length - reach - places.get(neighbour).ends.get(name).reach;
      if (length < sizes.link || between < sizes.buffer * 1.5) yield [name, neighbour];
    }
  }
  const all = discs(places, sizes).sort((a, b) => a.at[0] - b.at[0]);
  for (const [index, a] of all.entries()) {
    for (
      let next = index + 1;
      next < all.length && all[next].at[0] - a.at[0] < a.radius + sizes.node + 1;
      next++
    ) {
      const b = all[next];
      if (a.owner !== b.owner && distance(a.at, b.at) < a.radius + b.radius)
        yield [a.owner.name, b.owner.name];
    }
  }
  for (const { name, at, ends } of places.size > MAX_NODES_KEPT_OFF_LINKS ? [] : places.values()) {
    for (const end of [...ends.values()].filter(({ neighbour }) => name < neighbour)) {
      for (const other of places.values()) {
        const isEnd = other.name === name || other.name === end.neighbour;
        if (isEnd) continue;
        if (distanceToLink(other.at, at, end) < sizes.node + sizes.lane || crosses(other.label, at, end, sizes))
          yield [other.name, other.name];
      }
    }
  }
}

export function bounds(spots) {
  const [left, top] = [0, 1].map((axis) =>
    spots.reduce((least, { at, radius = 0 }) => Math.min(least, at[axis] - radius), Infinity),
  );
  const [right, bottom] = [0, 1].map((axis) =>
    spots.reduce((most, { at, radius = 0 }) => Math.max(most, at[axis] + radius), -Infinity),
  );
  return { left, top, width: right - left, height: bottom - top };
}
