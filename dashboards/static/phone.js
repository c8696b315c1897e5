// The phone page's entry point. It polls for its state, since polling survives a locked screen and a change of network.

import { Guide } from "./phone-guide.js";
import { PhoneMap } from "./phone-map.js";
import { element, say, showStatus } from "./phone-sheet.js";
import { Survey } from "./phone-survey.js";

const POLL_MS = 500;
const TIMEOUT_MS = 10000;
const CLOCK_SAMPLES = 20;
const pause = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

// A phone's clock may be wrong, so marks are timed by the server's. The offset between the two clocks is taken from the
// recent response with the shortest round trip.
let clockSamples = [];
function serverTime() {
  const best = clockSamples.reduce((a, b) => (b.delayMs < a.delayMs ? b : a), clockSamples[0]);
  return best && Date.now() / 1000 + best.offset;
}

async function get(path) {
  try {
    const response = await fetch(path, { signal: AbortSignal.timeout(TIMEOUT_MS) });
    if (response.ok) return await response.json();
    if (response.status === 404) {
      showStatus("Link ended", "bad");
      return say("This link has ended", "Ask the staff for a new one.");
    }
  } catch {
    // A network error or a timeout is shown as offline, like any other failure.
  }
  showStatus("Offline", "bad");
}

element("push-url").value = new URL("sensor-logger", location.href);
element("setup-open").onclick = () => element("setup").showModal();
element("setup-close").onclick = () => element("setup").close();
element("push-copy").onclick = () => {
  element("push-url").select();
  // The clipboard API needs HTTPS, which a shop's own network seldom has.
  if (document.execCommand("copy")) element("push-copy").textContent = "Copied";
};

let site;
while (!(site = await get("site"))) await pause(4 * POLL_MS);
document.title = element("title").textContent = site.name;
const map = new PhoneMap(site.floors);
const mode = site.role === "survey" ? new Survey(map, serverTime) : new Guide(map, site);

for (;;) {
  if (!document.hidden) {
    const [goal, askedAt] = [mode.goal, performance.now()];
    const state = await get(goal ? `state?${new URLSearchParams({ to: goal })}` : "state");
    if (state) {
      const delayMs = performance.now() - askedAt;
      const offset = state.t - (Date.now() - delayMs / 2) / 1000;
      clockSamples = [...clockSamples.slice(1 - CLOCK_SAMPLES), { delayMs, offset }];
      map.update(state.t, state.position);
    }
    await mode.update(state, goal, askedAt);
  }
  await pause(POLL_MS);
}
