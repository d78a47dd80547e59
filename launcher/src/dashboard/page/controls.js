// Sending, and the faults.

import { act } from "./api.js";
import { byId, html, setAttribute } from "./dom.js";
import { linksOf } from "./layout.js";
import { complain, say } from "./narrator.js";
import { watchSlowly } from "./pace.js";
import { closeUp } from "./stage.js";

/** Routing would mend itself in milliseconds, before anyone could see it. */
const HOLD_ROUTES_MS = 5000;

const value = (id) => byId(id).value;
const offered = new Map();
let selectedNode;
let silent = new Set();

async function perform(title, action, details) {
  const reply = await act(action, details);
  say(title, reply.said);
  return reply;
}

/** Runs `work` on the event, one at a time, with the control shown as busy. */
function on(id, type, work) {
  const control = byId(id);
  control.addEventListener(type, (event) => {
    event.preventDefault();
    if (control.hasAttribute("aria-busy")) return;
    setAttribute(control, "aria-busy", true);
    work()
      .catch(complain)
      .finally(() => setAttribute(control, "aria-busy", null));
  });
}

on("send-form", "submit", () =>
  perform("Sent", "send", { from: value("from"), to: value("to"), text: value("text") }),
);
on("rate", "change", () => perform("Traffic", "traffic", { rate: Number(value("rate")) }));
on("corrupt", "click", () =>
  perform("Corrupted", "corrupt", { node: value("victim") || null, hold_routes_ms: HOLD_ROUTES_MS }),
);
on("cut", "click", () => perform("Cut", "cut", { link: value("link").split(" ") }));
on("heal", "click", () => perform("Healed", "heal", { link: value("link").split(" ") }));
on("join", "click", () =>
  perform("Joined", "join", {
    node: value("newcomer").trim() || byId("newcomer").placeholder,
    parent: value("sponsor"),
  }).then(() => (byId("newcomer").value = "")),
);
on("move", "click", () => perform("Moved", "move", { node: value("mover"), parent: value("new-parent") }));
on("remove", "click", async () => {
  const node = value("leaver");
  const force = silent.has(node);
  if (!force || confirm(`${node} does not answer. Give it up, with whatever it holds?`))
    await perform("Removal", "remove", { node, force });
});
on("deadlock", "click", () =>
  watchSlowly(async () => {
    const { path } = await perform("Deadlock", "deadlock", {
      sub_cycle: value("shape") === "sub_cycle",
      node: selectedNode,
    });
    closeUp(path);
  }),
);

/** `choices` are [value, text]. An open menu is disturbed only when they change. */
function offer(id, choices, preferred) {
  const key = JSON.stringify(choices);
  if (offered.get(id) === key) return;
  offered.set(id, key);
  const chosen = [value(id), preferred].find((wanted) => choices.some(([choice]) => choice === wanted));
  byId(id).replaceChildren(...choices.map(([choice, text]) => html("option", { value: choice }, text)));
  if (chosen !== undefined) byId(id).value = chosen;
}

export function showControls({ nodes, ledger, may_change }, graph) {
  const listed = new Set(nodes.map((node) => node.name));
  const names = [...graph.keys()].filter((name) => listed.has(name));
  const leaves = names.filter((name) => graph.get(name).size <= 1);
  const choices = names.map((name) => [name, name]);
  offer("from", choices, leaves[0]);
  offer("to", choices, leaves.at(-1));
  offer("victim", [["", "every node"], ...choices]);
  offer(
    "link",
    linksOf(graph).map(([a, b]) => [`${a} ${b}`, `${a} – ${b}`]),
  );
  byId("changes").hidden = !may_change;
  for (const id of ["sponsor", "new-parent"]) offer(id, choices, names[0]);
  for (const id of ["mover", "leaver"]) offer(id, choices, leaves.at(-1));
  let unused = names.length;
  while (graph.has(`n${unused}`)) unused++;
  setAttribute(byId("newcomer"), "placeholder", `n${unused}`);
  silent = new Set(nodes.filter((node) => node.error).map((node) => node.name));
  const rate = byId("rate");
  if (!rate.hasAttribute("aria-busy") && rate.value !== String(ledger.rate)) rate.value = ledger.rate;

  const answering = nodes.filter((node) => !node.error);
  const mayBreak = answering.some((node) => node.faults_enabled);
  for (const button of document.querySelectorAll("[data-admin]")) button.disabled = !mayBreak;
  byId("faults-off").hidden = mayBreak || answering.length === 0;
}

/** What is picked in the picture becomes the target of the faults. */
export function aimAt(selection) {
  selectedNode = selection?.node;
  if (selection?.link) byId("link").value = selection.link;
  // A node that the dashboard was not given has no option; that must not read as every node.
  else if ([...byId("victim").options].some((option) => option.value === selectedNode))
    byId("victim").value = selectedNode;
}
