// The phone page's mode for installers, which records a survey. The marks are kept on the phone, and are all sent again
// whenever the server has an older revision.

import { element, say, showStatus, warn } from "./phone-sheet.js";

const STORAGE_KEY = `aisleway/survey/1${location.pathname}`;
const SILENT_S = 6;
const TIMEOUT_MS = 8000;
const SAVE_TIMEOUT_MS = 120000;

export class Survey {
  #map;
  #serverTime;
  #walk; // { name, revision, marks }
  #progress;
  #savedName;
  #refusal;
  #isOnline = true;
  #isBusy = false;
  #changedAt = 0;

  constructor(map, serverTime) {
    [this.#map, this.#serverTime] = [map, serverTime];
    map.follow(false);
    map.onTap = (place) => this.#mark(place);
    map.drawOverlay = (context) => this.#draw(context);
    try {
      this.#walk = JSON.parse(localStorage.getItem(STORAGE_KEY)) ?? undefined;
    } catch {
      // With storage turned off, the marks that have been sent are still on the server.
    }
    this.#showLastFloor();
    element("survey-start").onsubmit = (event) => {
      event.preventDefault();
      const walk = { name: element("survey-name").value.trim(), revision: 0, marks: [] };
      this.#act("start", walk, () => this.#setWalk(walk));
    };
    element("survey-undo").onclick = () => this.#revise(this.#walk.marks.slice(0, -1));
    element("survey-save").onclick = () => this.#act("save", this.#walk, () => this.#close(this.#walk.name));
    element("survey-discard").onclick = () => {
      if (confirm(`Discard ${this.#walk.name} and all its readings?`)) this.#act("discard", this.#walk, () => this.#close());
    };
    this.#suggestName();
  }

  // Synchronizes the marks with the server. `state` is undefined while the server cannot be reached, and `askedAt` is
  // when it was requested.
  async update(state, _goal, askedAt) {
    this.#isOnline = Boolean(state);
    if (state && !this.#isBusy && askedAt > this.#changedAt) {
      const progress = (this.#progress = state.survey);
      if (!progress) this.#setWalk(undefined);
      else if (progress.name !== this.#walk?.name || progress.revision > this.#walk.revision) await this.#fetchMarks();
      else if (progress.revision < this.#walk.revision) await this.#post("marks", this.#walk, TIMEOUT_MS);
    }
    this.#show();
  }

  async #fetchMarks() {
    const response = await fetch("survey", { signal: AbortSignal.timeout(TIMEOUT_MS) }).catch(() => undefined);
    const walk = response?.ok && (await response.json().catch(() => undefined));
    if (!walk) return;
    this.#setWalk(walk);
    this.#showLastFloor();
  }

  #showLastFloor() {
    if (this.#walk?.marks.length) this.#map.showFloor(this.#walk.marks.at(-1).floor);
  }

  // Sends an action. Returns true if it succeeded, false if the server refused it, and undefined if no response came.
  async #post(action, walk, timeoutMs) {
    try {
      const options = { method: "POST", body: JSON.stringify(walk), signal: AbortSignal.timeout(timeoutMs) };
      const response = await fetch(`survey/${action}`, options);
      this.#refusal = response.ok ? undefined : await response.text();
      return response.ok;
    } catch {
      return undefined;
    }
  }

  async #act(action, walk, onDone) {
    this.#isBusy = true;
    this.#show();
    const outcome = await this.#post(action, walk, action === "save" ? SAVE_TIMEOUT_MS : TIMEOUT_MS);
    [this.#isBusy, this.#changedAt] = [false, performance.now()];
    if (outcome) onDone();
    else if (outcome === undefined) this.#refusal = "The server did not answer. Try again.";
    this.#show();
  }

  #close(saved) {
    [this.#savedName, this.#progress] = [saved, undefined];
    this.#setWalk(undefined);
    this.#suggestName();
  }

  #suggestName() {
    const local = new Date(Date.now() - new Date().getTimezoneOffset() * 60000).toISOString();
    element("survey-name").value = `walk-${local.slice(0, 10)}-${local.slice(11, 19).replaceAll(":", "")}`;
  }

  #mark([x, y]) {
    if (!this.#walk || this.#isBusy || !this.#serverTime()) return;
    this.#revise([...this.#walk.marks, { t: this.#serverTime(), x, y, floor: this.#map.plan.id }]);
    navigator.vibrate?.(20);
  }

  #revise(marks) {
    this.#refusal = undefined;
    this.#setWalk({ name: this.#walk.name, revision: this.#walk.revision + 1, marks });
    this.#show();
  }

  // Replaces the survey in progress, in memory and in local storage.
  #setWalk(walk) {
    this.#walk = walk;
    try {
      walk ? localStorage.setItem(STORAGE_KEY, JSON.stringify(walk)) : localStorage.removeItem(STORAGE_KEY);
    } catch {
      // With storage turned off, the marks are still in memory.
    }
    this.#map.redraw();
  }

  #show() {
    const [walk, progress] = [this.#walk, this.#progress];
    const count = walk?.marks.length ?? 0;
    element("survey-start").hidden = Boolean(walk);
    element("survey-tools").hidden = !walk;
    element("survey-discard").disabled = this.#isBusy;
    element("survey-undo").disabled = this.#isBusy || !count;
    element("survey-save").disabled = this.#isBusy || count < 2;
    const isHeard = progress?.heard_at > this.#serverTime() - SILENT_S;
    if (this.#isOnline) showStatus(...(!walk ? ["Survey"] : isHeard ? ["Recording", "good"] : ["No readings"]));
    let trouble = this.#refusal ?? progress?.trouble;
    if (!this.#isOnline) trouble = "No connection. Marks are kept on this phone, but its readings may not be arriving.";
    else if (walk && !isHeard) trouble ??= "No readings are arriving from this device. Tap ? to connect it.";
    warn(trouble);
    if (walk) {
      const kept = !count ? "Pinch to zoom in" : progress?.revision === walk.revision ? "stored" : "waiting to be sent";
      say("Tap where you stand", count ? `${count} ${count > 1 ? "marks" : "mark"} · ${kept}` : kept);
    } else if (this.#savedName) say(`Saved ${this.#savedName}`, "It is on the server, ready for aisleway calibrate.");
    else say("Survey this site", "Walk at a steady pace, and tap the plan at every turn, stop and start.");
  }

  #draw(context) {
    const [marks, floor] = [this.#walk?.marks ?? [], this.#map.plan.id];
    const runs = [[]];
    for (const mark of marks) mark.floor === floor ? runs.at(-1).push([mark.x, mark.y]) : runs.push([]);
    for (const run of runs) this.#map.stroke(context, run, "#0f9488", 3);
    for (const place of runs.flat()) this.#map.pin(context, place, "#0f9488", 6);
    if (runs.at(-1).length) this.#map.pin(context, runs.at(-1).at(-1), "#e8590c", 9);
  }
}
