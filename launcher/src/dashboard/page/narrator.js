// The caption under the picture, and the log of steps.

import { byId, html, setList } from "./dom.js";
import { spotlight } from "./stage.js";
import { place, ruleName } from "./words.js";

const MAX_STEPS = 200;
let steps = [];

function caption(heading, sentence) {
  byId("narrator").replaceChildren(heading, html("p", {}, sentence));
}

export function say(title, sentence, tone) {
  spotlight(null);
  caption(html("h3", { class: tone }, title), sentence);
}

export const complain = (error) => say("That did not work", error.message, "bad");

export function tellStep(fired) {
  const [name, where] = [ruleName(fired.rule), place(fired.node, fired.buffer, fired.neighbour)];
  const label = fired.paper_label ? `${fired.paper_label} in the paper` : "not in the paper";
  spotlight(fired);
  caption(
    html("h3", {}, name, html("span", { class: "chip" }, label), html("span", { class: "hint" }, where)),
    fired.explanation,
  );
  const entry = html(
    "li",
    { class: "pair", title: fired.explanation },
    html("span", {}, html("b", {}, name), ` ${fired.paper_label}`),
    html("span", {}, where),
  );
  steps = [entry, ...steps].slice(0, MAX_STEPS);
  byId("steps").replaceChildren();
  setList("steps", steps);
}
