// Messages delivered per second by all nodes, from their own counters.

import { byId, setChildren, setText, svg } from "./dom.js";
import { number } from "./words.js";

const SPAN_MS = 60_000;
const SAMPLE_MS = 1000;
const [WIDTH, TOP, BOTTOM] = [280, 14, 64];

let samples = [];
let previous = null;

function ceiling(value) {
  const power = 10 ** Math.floor(Math.log10(value));
  return power * [1, 2, 5, 10].find((factor) => factor * power >= value);
}

function draw(now) {
  const top = ceiling(Math.max(5, ...samples.map((sample) => sample.rate)));
  const x = (time) => Math.max(0, WIDTH * (1 - (now - time) / SPAN_MS));
  const curve = samples
    .map(({ time, rate }) => `${x(time)} ${BOTTOM - ((BOTTOM - TOP) * rate) / top}`)
    .join("L");
  setChildren(byId("plot"), [
    svg("path", { class: "grid", d: `M0 ${TOP}H${WIDTH}M0 ${BOTTOM}H${WIDTH}` }),
    svg("text", { y: TOP - 4 }, number(top)),
    svg("text", { y: BOTTOM + 13 }, "a minute ago"),
    svg("text", { x: WIDTH, y: BOTTOM + 13, "text-anchor": "end" }, "now"),
    curve && svg("path", { class: "area", d: `M${curve}V${BOTTOM}H${x(samples[0].time)}Z` }),
    curve && svg("path", { class: "curve", d: `M${curve}` }),
  ]);
}

export function showPlot(nodes) {
  const time = performance.now();
  if (previous && time - previous.time < SAMPLE_MS) return;
  const counts = new Map(nodes.map((node) => [node.name, node.delivered]));
  if (previous) {
    // A node that was silent has no count, and one that restarted counts from 0 again.
    const gains = [...counts]
      .map(([name, total]) => total - previous.counts.get(name))
      .filter((gain) => gain > 0);
    const rate = (1000 * gains.reduce((sum, gain) => sum + gain, 0)) / (time - previous.time);
    samples = [...samples.filter((sample) => time - sample.time <= SPAN_MS), { time, rate }];
    setText(byId("throughput"), `${number(rate)} delivered a second`);
  }
  previous = { time, counts };
  draw(time);
}
