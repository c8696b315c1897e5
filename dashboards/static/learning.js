// The strip under the plan that says how far the site has come in learning its radio map from shoppers' walks.

import { clock, element, setText } from "./dom.js";

const metres = (value) => `${value.toFixed(1)} m`;

function ago(seconds) {
  const minutes = Math.floor(seconds / 60);
  if (minutes < 1) return "Just now";
  if (minutes < 120) return `${minutes} min ago`;
  return minutes < 2880 ? `${Math.floor(minutes / 60)} h ago` : `${Math.floor(minutes / 1440)} days ago`;
}

// Returns the heading and the explanation of the state of learning, or nothing if the server has not reported on it.
function stateOf({ learning, learns, is_lasting }, isLearned) {
  if (!learns) {
    const effect = isLearned ? "What was learned earlier is still in use." : "Nothing is learned from shoppers' walks.";
    return ["Learning is off", `It is switched off in this store's settings. ${effect}`];
  }
  if (!learning) return is_lasting ? undefined : ["Learning is off", "Aisleway was started without a data folder (--data)."];
  if (isLearned) return ["Learning from shoppers", ""];
  const walks = `${learning.walks.toLocaleString()} ${learning.walks === 1 ? "walk" : "walks"}`;
  return [`Nothing learned yet, ${walks} so far`, "Positions improve by themselves as shoppers walk the floor."];
}

function showFigures({ coverage, error_m, first_error_m, changed }, now, site) {
  // Rounded down, so that 100% means the whole floor.
  setText(element("learned-share"), `${Math.floor(100 * coverage + 1e-6)}%`);
  element("learned-bar").style.width = `${100 * coverage}%`;
  setText(element("learned-error"), error_m === null ? "–" : metres(error_m));
  setText(element("learned-first"), first_error_m === null ? "" : `against ${metres(first_error_m)} on the first day`);
  setText(element("learned-ago"), changed === null ? "–" : ago(now - changed));
  setText(element("learned-at"), changed === null ? "" : clock(changed, site, true));
}

export function showLearning({ status, t, site }) {
  const isLearned = typeof status?.learning?.coverage === "number";
  const [heading, explanation] = (status && stateOf(status, isLearned)) ?? [];
  element("learning").hidden = !heading;
  element("learned").hidden = !isLearned;
  setText(element("learning-state"), heading ?? "");
  setText(element("learning-explanation"), explanation ?? "");
  const verdict = (status?.learns && status.learning?.detail) || "";
  element("learning-details").hidden = !verdict;
  setText(element("learning-verdict"), verdict);
  if (isLearned) showFigures(status.learning, t, site);
}
