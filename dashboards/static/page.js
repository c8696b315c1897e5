// The live page: which site, floor and device are chosen, and when to draw.

import { Dots, drawDots } from "./dots.js";
import { subscribe } from "./feed.js";
import { openLinks } from "./link.js";
import { radius, showPanel, whereabouts } from "./panel.js";
import { Plan } from "./plan.js";
import { Viewport } from "./viewport.js";

const STATES = {
  connecting: ["Connecting"],
  ready: ["Live"],
  unsurveyed: ["Needs a survey", "Nothing can be located here until a survey is calibrated. Start with Phone link."],
  starting: ["Starting", "Aisleway is starting. The first time takes about half a minute."],
  no_broker: ["No broker", "The MQTT broker cannot be reached, so positions are paused."],
  stuck: ["Not keeping up", "Tracking has stalled, so these positions are old."],
  failed: ["Failed", "Tracking has stopped. The server's log says why."],
  stopping: ["Stopping", "Aisleway is stopping."],
  offline: ["Offline", "The server cannot be reached. Trying again…"],
};
const REACH_PX = 14;
const RETRY_MS = 2000;

const element = (id) => document.getElementById(id);
const layers = { accuracy: true, anchors: true, zones: true };
let site, plan, chosen, pointer, unsubscribe;
let plans = [];
let unsurveyed = [];
let dots = new Dots();
let isPlanStale = true;
let isDrawDue = false;

const view = new Viewport(element("dots"), {
  onChange: redrawPlan,
  onClick: (point) => choose(nearest(dots.visible(view, plan?.id, performance.now()), point)?.dot.position.device),
  onHover: (point) => {
    pointer = point;
    redraw();
  },
});

function nearest(entries, point) {
  let [best, reach] = [undefined, REACH_PX];
  for (const entry of point ? entries : []) {
    const distance = Math.hypot(entry.x - point[0], entry.y - point[1]);
    if (distance < reach) [best, reach] = [entry, distance];
  }
  return best;
}

function redrawPlan() {
  isPlanStale = true;
  redraw();
}

function redraw() {
  if (!isDrawDue) requestAnimationFrame(draw);
  isDrawDue = true;
}

function draw(now) {
  isDrawDue = false;
  if (!plan) return;
  if (isPlanStale) {
    plan.draw(view.clear(element("plan")), view, layers);
    showScale();
    isPlanStale = false;
  }
  const visible = dots.visible(view, plan.id, now);
  const marked = visible.find(({ dot }) => dot.position.device === chosen);
  drawDots(view.clear(element("dots")), view, visible, marked, layers.accuracy);
  const anchors = pointer && layers.anchors ? plan.anchors.map(({ id, x, y }) => ({ id, x: view.x(x), y: view.y(y) })) : [];
  const pointed = nearest(visible, pointer);
  element("dots").classList.toggle("pointing", Boolean(pointed));
  showTip(pointed ?? nearest(anchors, pointer) ?? marked);
  if (dots.isMoving(now)) redraw();
}

function showScale() {
  const decade = 10 ** Math.floor(Math.log10(120 / view.scale));
  const metres = [5, 2, 1].map((step) => step * decade).find((length) => length * view.scale <= 120) ?? decade;
  element("scale").textContent = `${metres} m`;
  element("scale").style.width = `${metres * view.scale}px`;
}

function showTip(entry) {
  const tip = element("tip");
  tip.hidden = !entry;
  if (!entry) return;
  const { dot, id, x, y } = entry;
  tip.children[0].textContent = dot ? dot.position.device : id;
  tip.children[1].textContent = dot ? `${whereabouts(dot, false)} · ${radius(dot.position.accuracy)}` : "Anchor";
  const left = Math.max(4, Math.min(x - tip.offsetWidth / 2, view.width - tip.offsetWidth - 4));
  const above = y - tip.offsetHeight - 14;
  tip.style.translate = `${left}px ${above < 4 ? y + 14 : above}px`;
}

function refresh() {
  showPanel([...dots.byId.values()], { floor: plan?.id, chosen, hasFloors: plans.length > 1 });
  redraw();
}

function showState(state) {
  const [label, notice] = STATES[state];
  if (element("connection").dataset.state === state) return;
  element("connection").dataset.state = state;
  element("connection").textContent = label;
  element("notice").textContent = notice ?? "";
  element("notice").hidden = !notice;
  element("map").classList.toggle("stale", state !== "ready");
}

function choose(device) {
  chosen = device;
  const position = dots.byId.get(device)?.position;
  if (position) {
    if (position.floor !== plan?.id) showFloor(position.floor);
    const [x, y] = [view.x(position.x), view.y(position.y)];
    if (!view.shows(x, y)) view.pan(view.width / 2 - x, view.height / 2 - y);
  }
  refresh();
}

function showFloor(id) {
  const previous = plan;
  plan = plans.find((candidate) => candidate.id === id) ?? plans[0];
  if (!plan) return;
  for (const button of element("floors").children) button.setAttribute("aria-pressed", button.value === plan.id);
  history.replaceState(null, "", `#${new URLSearchParams({ site, floor: plan.id })}`);
  String(previous?.bounds) === String(plan.bounds) ? redrawPlan() : view.fit(plan.bounds);
  refresh();
}

async function fetchJson(path) {
  const response = await fetch(path);
  if (!response.ok) throw new Error(`${path}: ${response.status}`);
  return response.json();
}

// On every connection, since a server that has restarted may have other plans.
async function loadFloors(id, floor) {
  const floors = await fetchJson(`api/floors?site=${encodeURIComponent(id)}`);
  unsurveyed = (await fetchJson("api/sites")).filter((entry) => !entry.can_locate).map((entry) => entry.id);
  if (id !== site) return;
  plans = floors.map((description) => new Plan(description));
  const buttons = plans.map(({ id }) => Object.assign(document.createElement("button"), { value: id, textContent: id }));
  element("floors").replaceChildren(...buttons);
  element("floors").hidden = plans.length < 2;
  showFloor(plan?.id ?? floor);
}

function showSite(id, floor) {
  unsubscribe?.();
  [site, plan, plans, chosen, dots] = [id, undefined, [], undefined, new Dots()];
  element("site").value = id;
  document.title = `${element("site").selectedOptions[0].text} · Aisleway`;
  for (const canvas of ["plan", "dots"]) view.clear(element(canvas));
  showState("connecting");
  unsubscribe = subscribe(id, {
    onOpen: () => loadFloors(id, floor).catch(() => setTimeout(start, RETRY_MS)),
    onLoss: () => showState("offline"),
    onFrame: (frame) => {
      dots.update(frame, performance.now());
      showState(frame.health === "ready" && unsurveyed.includes(id) ? "unsurveyed" : frame.health);
      refresh();
    },
  });
}

async function start() {
  const sites = await fetchJson("api/sites").catch(() => undefined);
  if (!sites) {
    showState("offline");
    return setTimeout(start, RETRY_MS);
  }
  const wanted = new URLSearchParams(location.hash.slice(1));
  element("site").replaceChildren(...sites.map(({ id, name }) => new Option(name, id)));
  element("site").disabled = sites.length < 2;
  showSite((sites.find(({ id }) => id === wanted.get("site")) ?? sites[0]).id, wanted.get("floor"));
}

element("site").onchange = ({ target }) => showSite(target.value);
element("floors").onclick = ({ target }) => target.value && showFloor(target.value);
element("link-open").onclick = () => openLinks(site, chosen);
element("search").oninput = refresh;
element("device-list").onclick = ({ target }) => {
  const device = target.closest("button")?.value;
  choose(device === chosen ? undefined : device);
};
element("layers").onchange = ({ target }) => {
  layers[target.name] = target.checked;
  redrawPlan();
};
element("zoom-in").onclick = () => view.zoom(1.5);
element("zoom-out").onclick = () => view.zoom(1 / 1.5);
element("zoom-fit").onclick = () => view.fit();
start();
