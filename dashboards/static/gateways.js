// The Gateways view: each anchor's health, on the plan and in a list with the worst first.

import { byName, duration, element, fillList, setFigure, setText } from "./dom.js";
import { nearest } from "./floor-map.js";

const QUIET_S = 180;
const COLOURS = { faulty: "#d92d20", quiet: "#98a2b8", working: "#1aa260" }; // The worst first.

// Returns an anchor's row for the list. `key` is its key in COLOURS, and `where` is the text beside its id.
function statusOf(id, { quiet_s, faults = {} }) {
  const details = Object.values(faults).map((detail) => detail.replace(/^the /, "The "));
  if (details.length) return { id, key: "faulty", where: details.join(". ") };
  if (quiet_s === undefined) return { id, key: "quiet", where: "Not heard yet" };
  if (quiet_s > QUIET_S) return { id, key: "quiet", where: `Last heard ${duration(quiet_s)} ago` };
  return { id, key: "working", where: "Working" };
}

// Returns the status of every anchor in a fleet state.
export const judged = (fleet) => Object.entries(fleet?.anchors ?? {}).map(([id, anchor]) => statusOf(id, anchor));

export class Gateways {
  #chosen;
  #byId = new Map();

  constructor(store, map) {
    Object.assign(this, { store, map });
    element("anchor-list").onclick = ({ target }) => this.#choose(target.closest("button")?.value);
  }

  show() {
    const fleet = this.store.status?.fleet;
    const rank = ({ key }) => Object.keys(COLOURS).indexOf(key);
    const anchors = judged(fleet).sort((a, b) => rank(a) - rank(b) || byName(a.id, b.id));
    const unplaced = (fleet?.unplaced ?? []).map((id) => ({ id, key: "quiet", where: "Place it under Set up" }));
    this.#byId = new Map(anchors.map((anchor) => [anchor.id, anchor]));
    fillList(element("anchor-list"), [...unplaced, ...anchors].map((row) => ({ ...row, isChosen: row.id === this.#chosen })));
    for (const key of Object.keys(COLOURS)) {
      const count = anchors.filter((anchor) => anchor.key === key).length;
      setFigure(`fleet-${key}`, fleet && count, key === "faulty" && count > 0);
    }
    setFigure("fleet-unplaced", fleet && unplaced.length);
    setText(element("fleet-note"), fleet ? "" : "The first report comes within half a minute.");
    this.map.redraw();
  }

  layers() {
    return { plain: true };
  }

  click(point) {
    this.#choose(nearest(this.#onScreen(), point)?.id);
  }

  paint(context) {
    const anchors = this.#onScreen();
    Object.assign(context, { strokeStyle: "#fff", lineWidth: 1.5 });
    for (const { x, y, key } of anchors) {
      context.beginPath();
      context.arc(x, y, key === "faulty" ? 8 : 5, 0, 2 * Math.PI);
      Object.assign(context, { fillStyle: COLOURS[key] }).fill();
      context.stroke();
    }
    const pointed = nearest(anchors, this.map.pointer);
    const withTip = pointed ?? anchors.find(({ id }) => id === this.#chosen);
    return { tip: withTip && { ...withTip, title: withTip.id, text: withTip.where }, cursor: pointed && "pointing" };
  }

  #onScreen() {
    return this.map.plan.anchors.map((anchor) => this.map.onScreen({ ...anchor, ...(this.#byId.get(anchor.id) ?? statusOf(anchor.id, {})) }));
  }

  #choose(id) {
    this.#chosen = id;
    for (const plan of this.map.plans) {
      const anchor = plan.anchors.find((candidate) => candidate.id === id);
      if (anchor) this.map.reveal({ ...anchor, floor: plan.id });
    }
    this.show();
  }
}
