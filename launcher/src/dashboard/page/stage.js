// The picture of the tree. It is built when the tree changes, and only restyled in between.

import { room, showPart, showWhole } from "./camera.js";
import { byId, setChildren, svg } from "./dom.js";
import { along, bounds } from "./geometry.js";
import { buffer, cross, moved, trail, warning } from "./glyphs.js";
import { layOut, linksOf } from "./layout.js";
import { contents, place } from "./words.js";

const CROSSING_MS = 450;
const MAX_MOVING = 150;

const stage = byId("stage");
const prefersStillness = matchMedia("(prefers-reduced-motion: reduce)");
let scene = null;
let root = null;

const linkOf = (node, neighbour) => node?.links?.find((link) => link.neighbour === neighbour);

function buildNode(name, { at, open, label }, sizes) {
  const kind = label.anchor === "inside" ? "name" : `name outside ${label.anchor}`;
  return svg(
    "g",
    { class: "node", "data-node": name, tabindex: 0, role: "button" },
    svg("title", {}, name),
    svg("circle", { class: "halo", cx: at[0], cy: at[1], r: sizes.node + 3 }),
    svg("circle", { class: "disc", cx: at[0], cy: at[1], r: sizes.node }),
    svg("text", { class: kind, "font-size": label.font, transform: moved(label.at, label.turn) }, label.text),
    warning(along(at, open + 1, sizes.node + 2)),
  );
}

function buildRoad([a, b], places, sizes) {
  const lanes = [
    [a, b],
    [b, a],
  ].map(([from, to]) => {
    const [start, end] = [places.get(from).ends.get(to).OUT, places.get(to).ends.get(from).IN];
    const d = `M${places.get(from).at}L${start}L${end}L${places.get(to).at}`;
    return { from, to, start, end, element: svg("path", { class: "lane", d }) };
  });
  const middle = [0, 1].map((axis) => (lanes[0].start[axis] + lanes[1].start[axis]) / 2);
  const bed = svg("path", {
    class: "bed",
    d: `M${places.get(a).at}L${places.get(b).at}`,
    "stroke-width": 2 * sizes.lane + sizes.buffer,
  });
  const element = svg(
    "g",
    { class: "road", "data-link": `${a} ${b}` },
    bed,
    lanes.map((lane) => lane.element),
    cross(middle, sizes.lane * 0.6),
  );
  return { element, lanes };
}

function build(graph, key) {
  const { places, sizes, box } = layOut(graph, graph.has(root) ? root : graph.keys().next().value, room());
  const nodes = new Map(
    [...places].map(([name, spot]) => {
      const ends = new Map(
        [...spot.ends].map(([neighbour, end]) => [
          neighbour,
          {
            OUT: buffer("OUT", end.OUT, end.angle, sizes),
            IN: buffer("IN", end.IN, end.angle + Math.PI, sizes),
          },
        ]),
      );
      const EXT = buffer("EXT", spot.ext, 0, sizes);
      const glyphs = [EXT, ...[...ends.values()].flatMap((end) => [end.IN, end.OUT])];
      const buffers = svg(
        "g",
        { "data-node": name },
        glyphs.map((glyph) => glyph.element),
      );
      return [name, { at: spot.at, element: buildNode(name, spot, sizes), buffers, ends, EXT }];
    }),
  );
  const roads = linksOf(graph).map((link) => buildRoad(link, places, sizes));
  const [spotlight, trails, moving] = [svg("g", {}), svg("g", {}), svg("g", {})];
  const parts = (part) => [...nodes.values()].map((node) => node[part]);
  stage.replaceChildren(
    svg(
      "g",
      { class: sizes.hasText ? "picture" : "picture compact" },
      spotlight,
      roads.map((road) => road.element),
      trails,
      moving,
      parts("buffers"),
      parts("element"),
    ),
  );
  showWhole(box);
  return { key, nodes, roads, sizes, spotlight, trails, moving };
}

/** Each mark is joined to the next buffer, if that carries the same token. */
function trailsOf(node, byName) {
  const drawn = scene.nodes.get(node.name);
  return (node.links ?? []).flatMap(({ neighbour, in: { mark: inMark }, out: { mark: outMark } }) => {
    const { IN, OUT } = drawn.ends.get(neighbour);
    const paths = [];
    if (inMark && inMark.role !== "free" && linkOf(node, inMark.link)?.out.mark?.token === inMark.token) {
      const next = drawn.ends.get(inMark.link).OUT;
      paths.push(trail(`M${IN.at}L${drawn.at}L${next.at}`, inMark.phase));
    }
    if (outMark && linkOf(byName.get(neighbour), node.name)?.in.mark?.token === outMark.token) {
      paths.push(trail(`M${OUT.at}L${scene.nodes.get(neighbour).ends.get(node.name).IN.at}`, outMark.phase));
    }
    return paths;
  });
}

/** A dot crosses a lane when its sender's count of frames has risen. */
function showCrossing(lane, framesSent) {
  const hasRisen = framesSent > lane.framesSent;
  lane.framesSent = framesSent;
  if (!hasRisen || prefersStillness.matches || scene.moving.childElementCount >= MAX_MOVING) return;
  const dot = svg("circle", { class: "moving", r: scene.sizes.buffer / 6 + 2 });
  scene.moving.append(dot);
  const frames = [lane.start, lane.end].map(([x, y]) => ({ transform: `translate(${x}px, ${y}px)` }));
  dot.animate(frames, CROSSING_MS).onfinish = () => dot.remove();
}

function showNode(name, drawn, node) {
  const isSilent = !node?.links;
  drawn.element.classList.toggle("silent", isSilent);
  drawn.element.classList.toggle("root", node?.root === name);
  drawn.element.classList.toggle("misrouting", node?.wrong_route_count > 0);
  const show = (glyph, state, where) => glyph.show(state, `${where}: ${state ? contents(state) : "unknown"}`);
  show(drawn.EXT, isSilent ? undefined : { frame: node.ext }, place(name, "EXT"));
  for (const [neighbour, { IN, OUT }] of drawn.ends) {
    const link = linkOf(node, neighbour);
    show(IN, link?.in, place(name, "IN", neighbour));
    show(OUT, link?.out, place(name, "OUT", neighbour));
  }
}

export function showStage(nodes, graph, selection) {
  root = nodes.find((node) => node.is_root)?.name ?? root;
  const key = JSON.stringify([root, room(), [...graph.keys()], linksOf(graph)]);
  if (scene?.key !== key) scene = build(graph, key);

  stage.classList.toggle("mesh", scene.roads.length >= graph.size);
  const byName = new Map(nodes.map((node) => [node.name, node]));
  for (const [name, drawn] of scene.nodes) {
    showNode(name, drawn, byName.get(name));
    drawn.element.classList.toggle("selected", selection?.node === name);
  }
  for (const { element, lanes } of scene.roads) {
    const ends = lanes.map(({ from, to }) => linkOf(byName.get(from), to));
    element.classList.toggle(
      "down",
      ends.some((end) => end && !end.up),
    );
    element.classList.toggle(
      "spare",
      ends.some((end) => end?.stands_by),
    );
    element.classList.toggle("selected", selection?.link === element.dataset.link);
    lanes.forEach((lane, index) => {
      lane.element.classList.toggle("wrong", ends[index]?.wrong_route_count > 0);
      showCrossing(lane, ends[index]?.frames_sent);
    });
  }
  setChildren(
    scene.trails,
    nodes.flatMap((node) => trailsOf(node, byName)),
  );
}

/** Lights up the buffer whose rule has fired, or none. */
export function spotlight(fired) {
  const node = scene?.nodes.get(fired?.node);
  const glyph = fired?.buffer === "EXT" ? node?.EXT : node?.ends.get(fired.neighbour)?.[fired.buffer];
  const light =
    glyph &&
    svg("circle", { class: "spotlight", transform: moved(glyph.at), r: scene.sizes.buffer / 2 + 14 });
  if (scene) setChildren(scene.spotlight, [light]);
}

/** Moves in on these nodes, in a tree whose buffers are otherwise too small to follow. */
export function closeUp(names) {
  if (!scene.sizes.hasText)
    showPart(bounds(names.map((name) => ({ at: scene.nodes.get(name).at, radius: 60 }))));
}

/** Calls `select` with { node }, { link } or null. */
export function onSelect(select) {
  const choose = ({ target }) => {
    const chosen = target.closest("[data-node], [data-link]");
    if (chosen) select({ ...chosen.dataset });
  };
  stage.addEventListener("click", choose);
  stage.addEventListener("keydown", (event) => event.key === "Enter" && choose(event));
}
