// The Live view: every device on the plan, the current counts, and the search for a device.

import { ask, byName, clock, element, fillList, setFigure, setText, showAlerts, showRanking } from "./dom.js";
import { drawDots, drawTrails } from "./dots.js";
import { nearest } from "./floor-map.js";

const MAX_ROWS = 200;
const BUSIEST_ZONES = 5;
const LATEST_ALERTS = 2;
const LATEST_S = 900;

const radius = (metres) => `± ${metres.toFixed(1)} m`;

export class Live {
  chosen;
  #layers = { trails: true, accuracy: false, anchors: false };
  #trail = [];
  #found = [];

  constructor(store, map) {
    Object.assign(this, { store, map });
    element("search").oninput = () => {
      this.show();
      this.poll();
    };
    element("device-list").onclick = element("absent-list").onclick = ({ target }) => {
      const device = target.closest("button")?.value;
      this.#choose(device === this.chosen ? undefined : device);
    };
    element("layers").onchange = ({ target }) => {
      this.#layers[target.name] = target.checked;
      map.redraw(true);
    };
  }

  reset() {
    [this.chosen, this.#trail, this.#found] = [undefined, [], []];
  }

  // Fetches from the history the chosen device's trail, and the devices that match the search, including any that left.
  async poll() {
    const [site, device, query] = [this.store.site, this.chosen, this.#query()];
    const fetchFor = (path, device) => (device ? ask(path, { site: site.id, device }).catch(() => []) : []);
    const [trail, found] = await Promise.all([fetchFor("trail", device), fetchFor("devices", query)]);
    if (site !== this.store.site) return;
    if (device === this.chosen) this.#trail = trail;
    if (query === this.#query()) this.#found = found;
    this.show();
  }

  show() {
    const { occupancy, status, today, site } = this.store;
    for (const group of ["shoppers", "trolleys", "staff"]) setFigure(`now-${group}`, occupancy?.total[group] ?? 0);
    setFigure("now-visitors", today?.visitors);
    const [till, queue] = Object.entries(occupancy?.queues ?? {}).sort((a, b) => b[1].length - a[1].length)[0] ?? [];
    setFigure("now-queue", queue?.length, queue?.length > queue?.limit);
    setText(element("now-till"), queue?.length ? till : "");

    const alerts = (status?.alerts ?? []).filter(({ t }) => this.store.t - t < LATEST_S).slice(0, LATEST_ALERTS);
    element("latest").hidden = !alerts.length;
    showAlerts(element("latest").lastElementChild, alerts, site);
    const busiest = Object.entries(occupancy?.zones ?? {})
      .map(([name, { shoppers }]) => [name, shoppers])
      .filter(([, count]) => count)
      .sort((a, b) => b[1] - a[1] || byName(a[0], b[0]));
    element("busiest").hidden = !busiest.length;
    showRanking(element("busiest").lastElementChild, busiest.slice(0, BUSIEST_ZONES));
    this.#showDevices();
    this.map.redraw();
  }

  layers() {
    return this.#layers;
  }

  click(point) {
    const { view, plan } = this.map;
    this.#choose(nearest(this.store.dots.visible(view, plan.id, performance.now()), point)?.dot.position.device);
  }

  paint(context, now) {
    const { view, plan, pointer } = this.map;
    const visible = this.store.dots.visible(view, plan.id, now);
    const marked = visible.find(({ dot }) => dot.position.device === this.chosen);
    if (this.#layers.trails) drawTrails(context, view, visible);
    const last = this.#drawChosenTrail(context, marked);
    drawDots(context, view, visible, marked, this.#layers.accuracy);
    const pointed = nearest(visible, pointer);
    const anchors = pointer && this.#layers.anchors ? plan.anchors.map((anchor) => this.map.onScreen(anchor)) : [];
    const { dot, id, x, y } = pointed ?? nearest(anchors, pointer) ?? marked ?? {};
    const text = dot ? `${this.#locationText(dot)} · ${radius(dot.position.accuracy)}` : "Anchor";
    const tip = x === undefined ? last : { x, y, title: dot?.position.device ?? id, text };
    return { tip, cursor: pointed && "pointing", isMoving: this.store.dots.isMoving(now) };
  }

  // Draws the chosen device's last half hour. If the device has left, returns a tooltip for its last position.
  #drawChosenTrail(context, marked) {
    const { view, plan } = this.map;
    let isOnFloor = false;
    context.beginPath();
    for (const [, floor, x, y] of this.#trail) {
      if (floor === plan.id) context[isOnFloor ? "lineTo" : "moveTo"](view.x(x), view.y(y));
      isOnFloor = floor === plan.id;
    }
    if (marked && isOnFloor) context.lineTo(marked.x, marked.y);
    Object.assign(context, { strokeStyle: "#e8590cb0", lineWidth: 2, lineJoin: "round" }).stroke();
    context.lineWidth = 1;
    if (!isOnFloor || this.store.dots.byId.has(this.chosen)) return undefined;
    const [t, , x, y] = this.#trail.at(-1);
    context.beginPath();
    context.arc(view.x(x), view.y(y), 6, 0, 2 * Math.PI);
    Object.assign(context, { fillStyle: "#e8590c" }).fill();
    return this.map.onScreen({ x, y, title: this.chosen, text: `Last seen ${clock(t, this.store.site, true)}` });
  }

  #choose(device) {
    [this.chosen, this.#trail] = [device, []];
    const place = this.store.dots.byId.get(device)?.position ?? this.#found.find(({ id }) => id === device);
    if (place) this.map.reveal(place);
    this.show();
    this.poll();
  }

  #query() {
    return element("search").value.trim().toLowerCase();
  }

  #locationText({ position, silentS }) {
    const parts = [position.zone ?? "In no zone", this.map.plans.length > 1 && `Floor ${position.floor}`];
    return [...parts, silentS && `silent for ${silentS} s`].filter(Boolean).join(" · ");
  }

  #showDevices() {
    const [query, { byId }] = [this.#query(), this.store.dots];
    const matches = ({ position, group }) =>
      position.device.includes(query) || position.zone?.toLowerCase().includes(query) || group === query;
    const found = [...byId.values()].filter(matches).sort((a, b) => byName(a.position.device, b.position.device));
    const row = (id, key, where, aside) => ({ id, key, where, aside, isChosen: id === this.chosen });
    const present = found.slice(0, MAX_ROWS).map((dot) => {
      const { device, accuracy } = dot.position;
      return row(device, `${dot.group} ${dot.silentS ? "silent" : ""}`, this.#locationText(dot), radius(accuracy));
    });
    const absent = (query ? this.#found : [])
      .filter(({ id }) => !byId.has(id))
      .map(({ id, t, zone }) => row(id, "silent", `Last seen ${clock(t, this.store.site, true)}${zone ? ` · ${zone}` : ""}`));
    fillList(element("device-list"), present);
    fillList(element("absent-list"), absent);
    setFigure("count", byId.size);
    let note = "";
    if (found.length > MAX_ROWS) note = `And ${(found.length - MAX_ROWS).toLocaleString()} more. Search to find one.`;
    else if (!found.length && !absent.length) note = query ? "Nothing matches." : "No device is being heard.";
    setText(element("list-note"), note);
  }
}
