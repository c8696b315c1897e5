// The map that all views of the staff page share. The active view, `front`, controls it through optional methods:
// layers() chooses the plan's layers, paint(context, now) draws over the plan, click(point) handles a click, and
// grab(point) may start a drag.

import { element, make, press } from "./dom.js";
import { Viewport } from "./viewport.js";

const REACH_PX = 14;

// Returns the entry nearest to a point on the screen, or undefined if none is within REACH_PX.
export function nearest(entries, point) {
  let [best, reach] = [undefined, REACH_PX];
  for (const entry of point ? entries : []) {
    const distance = Math.hypot(entry.x - point[0], entry.y - point[1]);
    if (distance < reach) [best, reach] = [entry, distance];
  }
  return best;
}

export class FloorMap {
  plans = [];
  plan;
  pointer;
  front = {};
  #isPlanStale = true;
  #isDrawDue = false;
  #onFloor;

  constructor(onFloor) {
    this.#onFloor = onFloor;
    this.view = new Viewport(element("dots"), {
      onChange: () => this.redraw(true),
      onClick: (point) => this.plan && this.front.click?.(point),
      onGrab: (point) => this.front.grab?.(point),
      onHover: (point) => {
        this.pointer = point;
        this.redraw();
      },
    });
    element("floors").onclick = ({ target }) => target.value && this.showFloor(target.value);
    element("zoom-in").onclick = () => this.view.zoom(1.5);
    element("zoom-out").onclick = () => this.view.zoom(1 / 1.5);
    element("zoom-fit").onclick = () => this.plan && this.view.fit(this.plan.bounds);
  }

  // Replaces the plans and shows `floor`. With `stay`, the view is not refitted even if the bounds have changed.
  setPlans(plans, floor = this.plan?.id, stay = false) {
    this.plans = plans;
    element("floors").replaceChildren(...plans.map(({ id }) => Object.assign(make("button", "", id), { value: id })));
    element("floors").hidden = plans.length < 2;
    this.showFloor(floor, stay);
  }

  showFloor(id, stay = false) {
    const previous = this.plan;
    this.plan = this.plans.find((plan) => plan.id === id) ?? this.plans[0];
    this.redraw(true);
    if (!this.plan) return;
    press(element("floors"), this.plan.id);
    if (!stay && String(previous?.bounds) !== String(this.plan.bounds)) this.view.fit(this.plan.bounds);
    this.#onFloor();
  }

  // Switches floor and pans as needed to bring a position into view.
  reveal({ floor, x, y }) {
    if (floor !== this.plan?.id) this.showFloor(floor);
    if (!this.view.shows(this.view.x(x), this.view.y(y))) this.view.centre([x, y]);
  }

  onScreen(place) {
    return { ...place, x: this.view.x(place.x), y: this.view.y(place.y) };
  }

  // Schedules a redraw of the overlay, and with `withPlan` of the plan beneath it too.
  redraw(withPlan = false) {
    this.#isPlanStale ||= withPlan;
    if (!this.#isDrawDue) requestAnimationFrame((now) => this.#draw(now));
    this.#isDrawDue = true;
  }

  #draw(now) {
    const { view, plan, front } = this;
    this.#isDrawDue = false;
    if (!view.width) return;
    if (this.#isPlanStale) {
      const context = view.clear(element("plan"));
      plan?.draw(context, view, { zones: true, ...front.layers?.() });
      this.#showScale();
      this.#isPlanStale = false;
    }
    const context = view.clear(element("dots"));
    const { tip, cursor = "", isMoving } = (plan && front.paint?.(context, now)) ?? {};
    element("dots").className = cursor;
    this.#showTip(tip);
    if (isMoving) this.redraw();
  }

  #showScale() {
    const { scale } = this.view;
    const decade = 10 ** Math.floor(Math.log10(120 / scale));
    const metres = [5, 2, 1].map((step) => step * decade).find((length) => length * scale <= 120) ?? decade;
    element("scale").textContent = `${metres} m`;
    element("scale").style.width = `${metres * scale}px`;
  }

  #showTip(entry) {
    const tip = element("tip");
    tip.hidden = !entry;
    if (!entry) return;
    [tip.children[0].textContent, tip.children[1].textContent] = [entry.title, entry.text];
    const left = Math.max(4, Math.min(entry.x - tip.offsetWidth / 2, this.view.width - tip.offsetWidth - 4));
    const above = entry.y - tip.offsetHeight - 14;
    tip.style.translate = `${left}px ${above < 4 ? entry.y + 14 : above}px`;
  }
}
