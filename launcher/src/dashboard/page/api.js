// The two calls to the dashboard's server.

const RETRY_MS = 1000;
const STATE_TIMEOUT_MS = 20_000;

let wake = () => {};
let isStale = false;

async function call(path, options) {
  const response = await fetch(path, options);
  if (!response.ok) throw new Error((await response.text()).trim() || response.statusText);
  return response.json();
}

export async function act(action, details = {}) {
  const body = JSON.stringify({ action, ...details });
  try {
    return await call("api/action", {
      method: "POST",
      headers: { "content-type": "application/json" },
      body,
    });
  } finally {
    // Slow motion would otherwise outrun a slow poll for ever.
    isStale ||= action !== "step";
    wake();
  }
}

/** Calls `show` with each state, or with null while there is none. A hidden page asks nothing. */
export async function poll(show) {
  document.addEventListener("visibilitychange", () => wake());
  for (;;) {
    let state = null;
    isStale = false;
    if (!document.hidden) {
      state = await call("api/state", { signal: AbortSignal.timeout(STATE_TIMEOUT_MS) }).catch(() => null);
      try {
        // An action that ended meanwhile has overtaken this state.
        if (!isStale) show(state);
      } catch (error) {
        reportError(error);
      }
    }
    if (isStale) continue;
    await new Promise((resolve) => {
      wake = resolve;
      setTimeout(resolve, state?.interval_ms ?? RETRY_MS);
    });
  }
}
