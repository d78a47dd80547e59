// Hands each state from the server to the parts of the page.

import { poll } from "./api.js";
import { aimAt, showControls } from "./controls.js";
import { byId } from "./dom.js";
import { showInspector } from "./inspector.js";
import { graphOf } from "./layout.js";
import { showPhases } from "./legend.js";
import { say } from "./narrator.js";
import { showPace } from "./pace.js";
import { showOffline, showPanels } from "./panels.js";
import { showPlot } from "./plot.js";
import { onSelect, showStage } from "./stage.js";

let latest = null;
let selection = null;

function show(state) {
  document.body.classList.toggle("offline", !state);
  if (!state) return showOffline();
  latest = state;
  showPanels(state);
  showControls(state, graphOf(state.nodes));
  showPace(state.nodes);
  showPhases(state.nodes);
  showPlot(state.nodes);
  showSelection();
}

function showSelection() {
  showStage(latest.nodes, graphOf(latest.nodes), selection);
  showInspector(latest.nodes, selection);
}

function select(chosen) {
  selection = chosen;
  aimAt(selection);
  showSelection();
}

onSelect(select);
byId("inspector-close").addEventListener("click", () => select(null));
say(
  "Each circle is a running process",
  "Corrupt them all, then send a message: it still arrives exactly once. Or plant a deadlock and watch the token break it, one rule at a time. Click a node to look inside.",
);
poll(show);
