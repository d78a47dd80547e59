// How states and figures are put into words.

export const PHASES = {
  search: { letter: "S", name: "Search", meaning: "follows the full buffers" },
  validate: { letter: "V", name: "Validate", meaning: "returns from a free buffer, or a cycle" },
  confirm: { letter: "F", name: "Confirm", meaning: "locks the path" },
  escort: { letter: "E", name: "Escort", meaning: "moves each frame on" },
  frozen: { letter: "G", name: "Frozen", meaning: "unsound, to be cleared" },
};

const ROLES = {
  root: "where the token started",
  via: "on the token's path",
  free: "the free buffer that it found",
  close: "closes a full cycle",
  loop: "closes a sub-cycle",
};

export const number = (value) => Math.round(value).toLocaleString("en");

export const count = (value, noun) => `${number(value)} ${noun}${value === 1 ? "" : "s"}`;

export function duration(ms) {
  if (ms < 1000) return `${ms} ms`;
  return ms < 120_000 ? `${(ms / 1000).toFixed(1)} s` : `${number(ms / 60_000)} min`;
}

export const ruleName = (rule) =>
  rule
    .replace("sub_", "sub-")
    .replaceAll("_", " ")
    .replace(/\b(in|out|ext)$/, (word) => word.toUpperCase());

export function place(node, buffer, neighbour) {
  if (buffer === "EXT") return `EXT of ${node}`;
  return `${buffer} of ${node} ${buffer === "IN" ? "from" : "to"} ${neighbour}`;
}

export function contents({ frame, spent, mark }) {
  let text = spent ? "a husk: its frame has moved on" : "empty";
  if (frame) {
    const what = frame.messages ? count(frame.messages, "message") : "junk";
    text = `${what} for ${frame.to || "no member"}, colour ${frame.colour.slice(-6)}`;
    if (spent) text += ", already copied";
  }
  if (!mark) return text;
  const phase = PHASES[mark.phase]?.name ?? "Unknown";
  return `${text}. ${phase} mark ${mark.position} of ${mark.initiator || "no member"}'s token: ${ROLES[mark.role] ?? "no role"}`;
}

export function waiting({ kind, key, messages, oldest_ms, reason }) {
  const queue =
    kind === "inbox" ? `inbox${key && ` of channel ${key}`}` : `${kind.replace("_", " ")} for ${key}`;
  return `${count(messages, "message")} in the ${queue}, for ${duration(oldest_ms)}${reason && `: ${reason}`}`;
}
