// Everything known about the node or the link that was picked.

import { byId, html, setChildren, setText } from "./dom.js";
import { contents, count, waiting } from "./words.js";

const line = (label, text, tone) => html("p", { class: tone }, html("b", {}, label), ` ${text}`);

function describeEnd(heading, link) {
  const delay = link.delay_ms ? `, delayed ${link.delay_ms} ms` : "";
  const use = link.stands_by ? "stands by" : "up";
  const state = link.up ? `${use}${delay}, ${count(link.frames_sent, "frame")} sent` : `down: ${link.reason}`;
  return [
    html("h3", { class: link.up ? null : "bad" }, `${heading}: ${state}`),
    line("IN", contents(link.in)),
    line("OUT", contents(link.out)),
  ];
}

const describeSilence = (node) => [
  html("p", { class: "bad" }, node?.error ?? "The dashboard was not given this node's address."),
];

function describeNode(node) {
  if (!node?.links) return describeSilence(node);
  const degree = node.links.length;
  const unlisted = node.wrong_route_count - node.wrong_routes.length;
  const routes = node.wrong_routes.map(({ to, via }) => `${to} via ${via ?? "nothing"}`).join(", ");
  return [
    html(
      "p",
      { class: "hint" },
      `${count(degree, "link")}, so ${count(2 * degree + 1, "buffer")}. Process ${node.pid}, storage ${node.storage}.`,
    ),
    ...node.problems.map((problem) => html("p", { class: "bad" }, problem)),
    node.waits_for && line("Leaving", `It waits for ${node.waits_for.join("; ")}.`),
    routes && line("Wrong routes", unlisted ? `${routes} and ${unlisted} more` : routes, "bad"),
    ...node.queues.map((queue) => line("Waiting", waiting(queue))),
    line("EXT", contents({ frame: node.ext })),
    ...node.links.flatMap((link) => describeEnd(`Link to ${link.neighbour}`, link)),
  ];
}

export function showInspector(nodes, selection) {
  byId("inspector").hidden = !selection;
  if (!selection) return;
  const find = (name) => nodes.find((node) => node.name === name);
  const names = selection.link?.split(" ") ?? [selection.node];
  const describeLinkAt = (name, index) => {
    const link = find(name)?.links?.find(({ neighbour }) => neighbour === names[1 - index]);
    return link ? describeEnd(`At ${name}`, link) : describeSilence(find(name));
  };
  setText(byId("inspector-title"), names.join(" – "));
  setChildren(
    byId("inspector-body"),
    selection.link ? names.flatMap(describeLinkAt) : describeNode(find(selection.node)),
  );
}
