// The phone page's mode for visitors: their own position, the search for a place, and the route to it.

import { element, say, showStatus, warn } from "./phone-sheet.js";

const MAX_RESULTS = 50;
const WALKING_M_PER_MIN = 70;
const byName = new Intl.Collator(undefined, { numeric: true }).compare;
const foldForSearch = (text) => text.normalize("NFD").replace(/\p{M}/gu, "").toLowerCase();

export class Guide {
  goal;
  #map;
  #floorsOf = new Map();
  #hasFloors;
  #state = {};
  #directions;

  constructor(map, site) {
    this.#map = map;
    this.#hasFloors = site.floors.length > 1;
    for (const { id, places } of site.floors) {
      for (const name of places) this.#floorsOf.set(name, [...(this.#floorsOf.get(name) ?? []), id]);
    }
    map.drawOverlay = (context, place) => this.#drawRoute(context, place);
    map.onTap = () => this.#closeSearch();
    element("finder").hidden = !this.#floorsOf.size;
    element("search").oninput = element("search").onfocus = () => this.#search();
    element("search").onkeydown = ({ key }) => key === "Enter" && element("results").querySelector("button")?.click();
    element("route-end").onclick = () => this.#choose(undefined);
    this.#choose(new URLSearchParams(location.hash.slice(1)).get("to"));
  }

  // Shows the latest state, which is undefined while the server cannot be reached. `goal` is the place that the request
  // asked directions to.
  update(state, goal) {
    document.querySelector("main").classList.toggle("stale", state?.health !== "ready");
    if (!state) return warn("No connection. Your place may be out of date.");
    this.#state = state;
    if (goal === this.goal) this.#directions = state.directions;
    const silentS = this.#map.dot?.silentS;
    if (state.health !== "ready") showStatus("Paused");
    else if (!state.can_locate) showStatus("Not set up");
    else if (!state.position || silentS) showStatus("No signal");
    else showStatus("Live", "good");
    warn(silentS ? `Your phone was last heard ${silentS} s ago.` : "");
    say(...this.#headlineAndDetail());
  }

  #headlineAndDetail() {
    const [{ position, can_locate }, way, goal] = [this.#state, this.#directions, this.goal];
    if (can_locate === false) return [goal ?? "Not set up yet", "Nothing can be located here until a survey is calibrated."];
    if (!position) return [goal ?? "Looking for you…", "Is this phone sending? Tap ? to connect it."];
    if (!goal) {
      const floor = this.#hasFloors && `Floor ${position.floor}`;
      return [position.zone ?? "You are here", [floor, `Within ${Math.ceil(position.accuracy)} m`].filter(Boolean).join(" · ")];
    }
    if (!way) return [goal, "Finding the way…"];
    if (way.has_arrived) return [goal, "You have arrived."];
    const metres = `${Math.round(way.length_m)} m`;
    if (way.via) return [goal, `${metres} to ${way.via}, then go to floor ${way.floor}.`];
    if (way.floor !== position.floor) return [goal, `Go to floor ${way.floor}. The route goes on from there.`];
    if (!way.line.length) return [goal, "No way there is known from here."];
    const minutes = Math.round(way.length_m / WALKING_M_PER_MIN);
    return [goal, `${metres} · ${minutes ? `about ${minutes} min` : "under a minute"}`];
  }

  #search() {
    const query = foldForSearch(element("search").value.trim());
    const rank = (name) => (foldForSearch(name).startsWith(query) ? 0 : 1);
    const names = [...this.#floorsOf.keys()].filter((name) => foldForSearch(name).includes(query));
    const rows = names.sort((a, b) => rank(a) - rank(b) || byName(a, b)).slice(0, MAX_RESULTS).map((name) => {
      const row = this.#row(name, this.#hasFloors ? this.#floorsOf.get(name).join(", ") : "");
      row.onclick = () => this.#choose(name);
      return row;
    });
    element("results").replaceChildren(...(rows.length ? rows : [this.#row("", "Nothing here has that name.")]));
    element("results").hidden = false;
  }

  #row(name, note) {
    const [row, button, strong, aside] = ["li", "button", "b", "span"].map((tag) => document.createElement(tag));
    [strong.textContent, aside.textContent] = [name, note];
    row.appendChild(button).append(strong, aside);
    return row;
  }

  #closeSearch() {
    element("results").hidden = true;
    element("search").value = "";
    element("search").blur();
  }

  #choose(name) {
    this.goal = this.#floorsOf.has(name) ? name : undefined;
    this.#directions = undefined;
    history.replaceState(null, "", `#${this.goal ? new URLSearchParams({ to: name }) : ""}`);
    element("route-end").hidden = !this.goal;
    this.#closeSearch();
    this.#map.highlight(this.goal);
    if (this.#map.dot) this.#map.follow(true);
    else if (this.goal) this.#map.showFloor(this.#floorsOf.get(name)[0]);
    say(...this.#headlineAndDetail());
  }

  #drawRoute(context, place) {
    const way = this.#directions;
    if (!place || !way?.line.length || way.has_arrived) return;
    // The route begins at the gliding dot. If the dot is where nobody can stand, a thin line joins it to the route.
    const { x, y } = this.#map.dot.position;
    const isJoined = Math.hypot(way.line[0][0] - x, way.line[0][1] - y) < 0.05;
    if (!isJoined) this.#map.stroke(context, [place, way.line[0]], "#a9c1ff", 2);
    this.#map.stroke(context, isJoined ? [place, ...way.line.slice(1)] : way.line, "#5b8cff", 6);
    this.#map.pin(context, way.line.at(-1), "#e8590c", 8);
  }
}
