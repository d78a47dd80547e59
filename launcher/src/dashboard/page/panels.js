// The figures and lists around the picture.

import { byId, html, setAttribute, setChildren, setList, setText } from "./dom.js";
import { count, duration, number, ruleName, waiting } from "./words.js";

const MAX_LISTED = 20;
/** Under load every message is in some queue for a moment; those are not stuck. */
const MIN_WAIT_MS = 500;

const FIGURES = [
  ["sent", "sent", "Accepted by a node, on behalf of this dashboard"],
  ["delivered", "delivered once", "Arrived unchanged where they were sent", "good"],
  ["on_the_way", "on the way", "Not arrived yet"],
  ["lost", "lost", "Not arrived, although every node is empty", "bad"],
  ["duplicated", "duplicated", "Arrived a second time", "bad"],
  ["ghosts", "ghosts", "Made up by a corruption; nobody sent them"],
];

const chip = (text, tone = "") => html("span", { class: `chip ${tone}` }, text);

export function showOffline() {
  setChildren(byId("health"), [chip("snaptree dashboard does not answer; this picture is old", "bad")]);
}

function showHealth({ cluster, nodes }) {
  const silent = nodes.filter((node) => node.error).length;
  const downEnds = nodes.flatMap(({ name, links = [] }) =>
    links.filter((link) => !link.up).map((link) => [name, link.neighbour]),
  );
  const down = new Set(downEnds.map((ends) => ends.sort().join(" "))).size;
  const wrong = nodes.reduce((sum, node) => sum + (node.wrong_route_count ?? 0), 0);
  const spares = Math.ceil(nodes.flatMap(({ links = [] }) => links.filter((it) => it.stands_by)).length / 2);
  const isAnyUp = silent < nodes.length;
  document.title = cluster && cluster !== "snaptree" ? `${cluster} · snaptree` : "snaptree";
  setChildren(byId("health"), [
    silent
      ? chip(`${silent} of ${count(nodes.length, "node")} not answering`, "bad")
      : chip(count(nodes.length, "node")),
    isAnyUp && (down ? chip(`${count(down, "link")} down`, "bad") : chip("links up", "good")),
    spares > 0 && chip(`${count(spares, "spare")} standing by`),
    isAnyUp && (wrong ? chip(count(wrong, "wrong route"), "bad") : chip("routes right", "good")),
  ]);
}

function showLedger(ledger) {
  setChildren(
    byId("ledger"),
    FIGURES.map(([key, label, title, tone]) =>
      html(
        "div",
        { title },
        html("dt", {}, label),
        html("dd", { "data-figure": key, class: ledger[key] ? tone : null }, number(ledger[key])),
      ),
    ),
  );
  const hasFailed = ledger.lost + ledger.duplicated + ledger.misdelivered > 0;
  const isSettled = ledger.sent > 0 && ledger.on_the_way === 0;
  setText(
    byId("verdict"),
    hasFailed ? "✗ not exactly once" : isSettled ? "✓ exactly once" : "of what is sent from here",
  );
  setAttribute(byId("verdict"), "class", hasFailed ? "bad" : isSettled ? "good" : null);
  const notes = [
    ledger.misdelivered && `${number(ledger.misdelivered)} arrived changed or at the wrong node.`,
    ledger.exposed && `Not judged: ${number(ledger.exposed)} that a corruption caught on the way.`,
  ];
  setText(byId("ledger-note"), notes.filter(Boolean).join(" "));
  byId("ledger-note").hidden = !notes.some(Boolean);
}

function arrival({ from, at, text, took_ms }) {
  const isGhost = took_ms === null;
  return html(
    "li",
    { class: isGhost ? "hint" : null },
    html(
      "div",
      { class: "pair" },
      html("b", {}, isGhost ? `a ghost at ${at}` : `${from} → ${at}`),
      html("span", {}, isGhost ? "" : duration(took_ms)),
    ),
    html("code", { class: "payload", title: text }, text),
  );
}

export function showPanels(state) {
  const { nodes, ledger, rules } = state;
  showHealth(state);
  showLedger(ledger);
  setList("arrivals", ledger.arrivals.map(arrival));

  const problems = nodes.flatMap(
    (node) => node.error ?? node.problems.map((problem) => `${node.name}: ${problem}`),
  );
  setList(
    "problems",
    [ledger.problem, ...problems]
      .filter(Boolean)
      .slice(0, MAX_LISTED)
      .map((text) => html("li", { class: "bad" }, text)),
  );

  const queues = nodes.flatMap(({ name, queues = [] }) => queues.map((queue) => ({ name, ...queue })));
  const stuck = queues.filter((queue) => queue.oldest_ms >= MIN_WAIT_MS && queue.kind !== "dead_letters");
  stuck.sort((a, b) => b.oldest_ms - a.oldest_ms);
  const onLinks = nodes.flatMap(({ name, links = [] }) =>
    links
      .filter((link) => link.waiting_messages > 0)
      .map((link) => [name, `${count(link.waiting_messages, "message")} until ${link.neighbour} can be asked`]),
  );
  setList(
    "waiting",
    [...onLinks, ...stuck.map((queue) => [queue.name, waiting(queue)])]
      .slice(0, MAX_LISTED)
      .map(([name, text]) => html("li", {}, html("b", {}, name), ` ${text}`)),
  );

  const fired = Object.entries(rules).filter(([, times]) => times > 0);
  setList(
    "rules",
    fired.map(([rule, times]) =>
      html("li", { class: "pair" }, html("span", {}, ruleName(rule)), html("span", {}, number(times))),
    ),
  );
}
