// The things that the picture and its legend are made of.

import { setAttribute, setText, svg } from "./dom.js";
import { PHASES } from "./words.js";

export const degrees = (angle) => (angle * 180) / Math.PI;
export const moved = ([x, y], angle = 0) => `translate(${x} ${y}) rotate(${degrees(angle)})`;

/** IN and OUT point the way that frames travel; EXT is round. */
export function buffer(kind, at, angle, sizes) {
  const half = sizes.buffer / 2;
  const outline = `M${-half} ${-half}H${half * 0.65}L${half * 1.25} 0L${half * 0.65} ${half}H${-half}Z`;
  const box =
    kind === "EXT"
      ? svg("circle", { class: "box", r: half })
      : svg("path", { class: "box", d: outline, transform: moved([0, 0], angle) });
  const content = svg("text", { class: "content" });
  const letter = svg("text", {});
  // Beside a small buffer, the badge would cover the next link.
  const aside = sizes.hasText ? half + 4.5 : 0;
  const badgeAt = [-aside * Math.sin(angle), aside * Math.cos(angle)];
  const badge = svg(
    "g",
    { class: "badge", transform: `${moved(badgeAt)} scale(${sizes.hasText ? 1 : 0.85})` },
    svg("circle", { r: 6.5 }),
    letter,
  );
  const title = svg("title", {});
  const element = svg(
    "g",
    { class: "buffer", "data-kind": kind, transform: moved(at) },
    title,
    box,
    content,
    badge,
  );

  /** `state` is undefined while the node does not answer. */
  const show = (state, description = "") => {
    const fill = !state ? "unknown" : state.spent ? "spent" : state.frame ? "full" : "empty";
    const destination = [...(state?.frame?.to || "?")].slice(0, 3).join("");
    setAttribute(element, "data-state", fill);
    setAttribute(element, "data-phase", state?.mark?.phase);
    setText(content, !sizes.hasText ? "" : fill === "full" ? destination : kind);
    setText(letter, PHASES[state?.mark?.phase]?.letter ?? "");
    setText(title, description);
  };
  return { element, show, at };
}

export function warning(at) {
  const sign = svg("path", { d: "M0-8 8 6H-8Z" });
  return svg("g", { class: "warning", transform: moved(at) }, sign, svg("text", { y: 1.5 }, "!"));
}

export const cross = (at, size) =>
  svg("path", {
    class: "cross",
    transform: moved(at),
    d: `M${-size} ${-size}L${size} ${size}M${-size} ${size}L${size} ${-size}`,
  });

export const trail = (d, phase) => svg("path", { class: "trail", d, "data-phase": phase });
