// The phone page's map: one floor, the device's own dot, and whatever the current mode draws beneath the dot.

import { Dots, drawDots } from "./dots.js";
import { Plan } from "./plan.js";
import { Viewport } from "./viewport.js";

const FOLLOWING_SPAN_M = 45;
const element = (id) => document.getElementById(id);

export class PhoneMap {
  plan;
  onTap = () => {};
  drawOverlay = () => {};
  #plans;
  #dots = new Dots();
  #layers = { zones: true };
  #isFollowing = true;
  #needsZoom = true;
  #isPlanStale = true;
  #isDrawDue = false;

  constructor(floors) {
    this.#plans = floors.map((floor) => new Plan(floor));
    this.view = new Viewport(element("dots"), {
      onChange: () => this.redraw(true),
      onClick: (point) => this.onTap(this.view.metres(point)),
      onDrag: () => this.follow(false),
    });
    const buttons = floors.map(({ id }) => Object.assign(document.createElement("button"), { value: id, textContent: id }));
    element("floors").replaceChildren(...buttons);
    element("floors").hidden = floors.length < 2;
    element("floors").onclick = ({ target }) => {
      if (!target.value) return;
      this.follow(false);
      this.showFloor(target.value);
    };
    element("follow").onclick = () => this.follow(true);
    this.showFloor(floors[0].id);
    this.view.fit(this.plan.bounds);
  }

  get dot() {
    return this.#dots.byId.values().next().value;
  }

  update(t, position) {
    this.#dots.update({ t, positions: position ? [position] : [] }, performance.now());
    for (const button of element("floors").children) button.classList.toggle("mine", button.value === position?.floor);
    element("follow").disabled = !position;
    this.redraw();
  }

  follow(isOn) {
    this.#isFollowing = isOn;
    element("follow").setAttribute("aria-pressed", isOn);
    this.redraw();
  }

  highlight(name) {
    this.#layers.goal = name;
    this.redraw(true);
  }

  // Switches floor. The view stays where it is, unless its centre would lie outside the new floor.
  showFloor(id) {
    this.plan = this.#plans.find((plan) => plan.id === id) ?? this.plan;
    for (const button of element("floors").children) button.setAttribute("aria-pressed", button.value === this.plan.id);
    const [x0, y0, x1, y1] = this.plan.bounds;
    const [x, y] = this.view.metres([this.view.width / 2, this.view.height / 2]);
    if (x < x0 || x > x1 || y < y0 || y > y1) {
      this.view.fit(this.plan.bounds);
      this.#needsZoom = true;
    }
    this.redraw(true);
  }

  redraw(withPlan = false) {
    this.#isPlanStale ||= withPlan;
    if (!this.#isDrawDue) requestAnimationFrame((now) => this.#draw(now));
    this.#isDrawDue = true;
  }

  // Draws a line with a white edge through points given in metres.
  stroke(context, places, colour, widthPx) {
    context.save();
    context.lineJoin = context.lineCap = "round";
    context.beginPath();
    for (const [x, y] of places) context.lineTo(this.view.x(x), this.view.y(y));
    Object.assign(context, { strokeStyle: "#fff", lineWidth: widthPx + 4 }).stroke();
    Object.assign(context, { strokeStyle: colour, lineWidth: widthPx }).stroke();
    context.restore();
  }

  pin(context, [x, y], colour, radiusPx) {
    context.save();
    context.beginPath();
    context.arc(this.view.x(x), this.view.y(y), radiusPx, 0, 2 * Math.PI);
    Object.assign(context, { fillStyle: colour, strokeStyle: "#fff", lineWidth: 2.5 }).fill();
    context.stroke();
    context.restore();
  }

  #draw(now) {
    const { view, dot } = this;
    if (dot && this.#isFollowing && view.width) {
      if (dot.position.floor !== this.plan.id) this.showFloor(dot.position.floor);
      if (this.#needsZoom) view.zoom(Math.max(1, Math.min(view.width, view.height) / FOLLOWING_SPAN_M / view.scale));
      this.#needsZoom = false;
      view.centre(this.#dots.place(dot, now));
    }
    this.#isDrawDue = false;
    if (this.#isPlanStale) this.plan.draw(view.clear(element("plan")), view, this.#layers);
    this.#isPlanStale = false;
    const context = view.clear(element("dots"));
    const place = dot?.position.floor === this.plan.id ? this.#dots.place(dot, now) : undefined;
    this.drawOverlay(context, place);
    if (place) {
      drawDots(context, view, [{ dot, x: view.x(place[0]), y: view.y(place[1]) }], undefined, true);
      this.pin(context, place, dot.silentS ? "#98a2b8" : "#2457e6", 10);
    }
    if (this.#dots.isMoving(now)) this.redraw();
  }
}
