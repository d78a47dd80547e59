// Full speed, slow motion, pause and step. Slow motion is a pause with steps on a timer.

import { act } from "./api.js";
import { showWhole } from "./camera.js";
import { byId, setAttribute } from "./dom.js";
import { complain, say, tellStep } from "./narrator.js";

const STEP_MS = 900;
/** Time to read the caption before the first step. */
const INTRODUCTION_MS = 3000;

let isPaused = false;
/** While in slow motion: { timer, endsAtRest }. */
let slowMotion = null;

function showButtons() {
  const pace = slowMotion ? "slow" : isPaused ? "pause" : "run";
  for (const id of ["run", "slow", "pause"]) setAttribute(byId(id), "aria-pressed", id === pace);
}

function endSlowMotion() {
  clearTimeout(slowMotion?.timer);
  slowMotion = null;
}

async function setPaused(wanted) {
  const { said } = await act(wanted ? "pause" : "resume");
  isPaused = wanted;
  return said;
}

async function step() {
  const { fired } = await act("step");
  if (fired) tellStep(fired);
  return fired;
}

function startSlowMotion(delayMs, endsAtRest) {
  endSlowMotion();
  const run = { endsAtRest };
  slowMotion = run;
  const tick = async () => {
    if (!isPaused) return endSlowMotion();
    const fired = document.hidden || (await step());
    if (slowMotion !== run) return;
    if (!fired && endsAtRest) {
      endSlowMotion();
      await setPaused(false);
      showWhole();
      return say(
        "At rest again",
        "No rule is enabled any more, and the nodes are back at full speed. The ledger counts the planted messages.",
      );
    }
    run.timer = setTimeout(guardedTick, STEP_MS);
  };
  const guardedTick = () =>
    tick().catch((error) => {
      endSlowMotion();
      complain(error);
    });
  run.timer = setTimeout(guardedTick, delayMs);
}

/** Plays out what `plant` leaves paused. A cluster that was running runs again afterwards. */
export async function watchSlowly(plant) {
  const [wasRunning, wasSlow] = [!isPaused, slowMotion];
  await plant();
  isPaused = true;
  if (wasRunning || wasSlow) startSlowMotion(INTRODUCTION_MS, wasRunning || wasSlow.endsAtRest);
}

const COMMANDS = {
  run: async () => say("Full speed", await setPaused(false)),
  async pause() {
    // Pausing slow motion keeps the last rule on show.
    if (!isPaused) say("Paused", await setPaused(true));
  },
  async slow() {
    await setPaused(true);
    say(
      "Slow motion",
      "One rule fires at a time, whenever one is enabled. Send a message or corrupt a node to give them work.",
    );
    startSlowMotion(STEP_MS, false);
  },
  async step() {
    if (!isPaused) await setPaused(true);
    if (!(await step())) say("No rule is enabled", "Send a message or plant a deadlock, and step again.");
  },
};

for (const [id, command] of Object.entries(COMMANDS)) {
  byId(id).addEventListener("click", () => {
    endSlowMotion();
    command().catch(complain).finally(showButtons);
  });
}

document.addEventListener("keydown", (event) => {
  if (event.target.closest("input, select") || event.ctrlKey || event.metaKey || event.altKey || event.repeat)
    return;
  if (event.key === "s") byId("step").click();
  if (event.key === "p") byId(isPaused && !slowMotion ? "run" : "pause").click();
});

export function showPace(nodes) {
  isPaused = nodes.some((node) => node.paused);
  showButtons();
}
