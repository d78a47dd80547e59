// Which part of the picture is in view: fitted at first, then zoomed and dragged.

import { byId } from "./dom.js";

const MARGIN_PX = 18;
const MAX_FIT_SCALE = 2.8;
const MAX_SCALE = 6;
const DRAG_PX = 4;

const stage = byId("stage");
let whole = { left: 0, top: 0, width: 1, height: 1 };
let view = { x: 0, y: 0, scale: 1 };

/** The pixels that the picture may take. */
export function room() {
  const [width, height] = [stage.clientWidth, stage.clientHeight].map((pixels) =>
    Math.max(pixels - 2 * MARGIN_PX, 1),
  );
  return { width, height };
}

function look(next) {
  view = next;
  const [width, height] = [stage.clientWidth / view.scale, stage.clientHeight / view.scale];
  stage.setAttribute("viewBox", `${view.x - width / 2} ${view.y - height / 2} ${width} ${height}`);
}

function fitted({ left, top, width, height }) {
  const scale = Math.min(room().width / width, room().height / height, MAX_FIT_SCALE);
  return { x: left + width / 2, y: top + height / 2, scale };
}

export function showWhole(box = whole) {
  whole = box;
  look(fitted(box));
}

export const showPart = (box) => look(fitted(box));

/** The point that is `dx`, `dy` pixels from the middle stays where it is. */
function zoom(factor, dx = 0, dy = 0) {
  const scale = Math.min(Math.max(view.scale * factor, fitted(whole).scale / 2), MAX_SCALE);
  const shift = 1 / view.scale - 1 / scale;
  look({ x: view.x + dx * shift, y: view.y + dy * shift, scale });
}

byId("zoom-in").addEventListener("click", () => zoom(1.4));
byId("zoom-out").addEventListener("click", () => zoom(1 / 1.4));
byId("zoom-fit").addEventListener("click", () => showWhole());

stage.addEventListener(
  "wheel",
  (event) => {
    event.preventDefault();
    const { left, top, width, height } = stage.getBoundingClientRect();
    zoom(Math.exp(-event.deltaY / 400), event.clientX - left - width / 2, event.clientY - top - height / 2);
  },
  { passive: false },
);

let grip = null;
stage.addEventListener("pointerdown", (event) => {
  grip = { x: event.clientX, y: event.clientY, view };
});
stage.addEventListener("pointermove", (event) => {
  if (!grip || !event.buttons) return;
  const [dx, dy] = [event.clientX - grip.x, event.clientY - grip.y];
  if (Math.hypot(dx, dy) < DRAG_PX) return;
  // Capturing also keeps the drag's end from counting as a click on a node.
  stage.setPointerCapture(event.pointerId);
  look({ ...view, x: grip.view.x - dx / view.scale, y: grip.view.y - dy / view.scale });
});
stage.addEventListener("pointerup", () => {
  grip = null;
});
