// The key to the picture, drawn with the picture's own glyphs.

import { byId, html, svg } from "./dom.js";
import { buffer, cross, trail, warning } from "./glyphs.js";
import { PHASES } from "./words.js";

const SIZES = { buffer: 16, hasText: false };

function entry(attributes, drawing, name, meaning) {
  const sample = svg("svg", { class: "picture", width: 50, height: 22, "aria-hidden": true }, drawing);
  return html("li", { title: `${name} ${meaning}`, ...attributes }, sample, html("span", {}, html("b", {}, name), ` ${meaning}`));
}

function sample(kind, state, x = 25) {
  const glyph = buffer(kind, [x, 11], 0, SIZES);
  glyph.show(state);
  return glyph.element;
}

byId("phases").append(
  ...Object.entries(PHASES).map(([phase, { letter, name, meaning }]) => {
    const badge = svg(
      "g",
      { class: "badge", transform: "translate(7 11)" },
      svg("circle", { r: 8 }),
      svg("text", {}, letter),
    );
    return entry({ "data-phase": phase }, [trail("M19 11H50", phase), badge], name, meaning);
  }),
);

const lane = (kind = "") => svg("path", { class: `lane ${kind}`, d: "M0 11H50" });

const ring = (kind, r) => svg("circle", { class: kind, cx: 25, cy: 11, r });

byId("symbols").append(
  entry({}, [lane(), sample("OUT", {}, 9), sample("IN", {}, 39)], "OUT, IN", "each way on a link"),
  entry({}, sample("IN", { frame: {} }), "Frame", "messages for one node"),
  entry({}, sample("IN", { spent: true }), "Spent", "the frame has moved on"),
  entry({}, sample("EXT", {}), "EXT", "a node's one spare buffer"),
  entry(
    {},
    svg("g", { class: "node misrouting" }, lane("wrong"), warning([25, 11])),
    "Wrong routes",
    "lead this way",
  ),
  entry({}, svg("g", { class: "road down" }, lane(), cross([25, 11], 5)), "Link down", ""),
  entry({ class: "of-mesh" }, svg("g", { class: "road spare" }, lane()), "Spare", "stands by"),
  entry({ class: "of-mesh" }, svg("g", { class: "node root" }, ring("halo", 9), ring("disc", 6)), "Root", ""),
);

/** Picks out the phases that some buffer is marked with. */
export function showPhases(nodes) {
  const links = nodes.flatMap((node) => node.links ?? []);
  const present = new Set(links.flatMap((link) => [link.in.mark?.phase, link.out.mark?.phase]));
  for (const item of byId("phases").children)
    item.classList.toggle("active", present.has(item.dataset.phase));
}
