// The staff page's entry point. It tracks which site and view are shown, and keeps the site's data up to date.

import { ask, element, press, setFigure } from "./dom.js";
import { Dots } from "./dots.js";
import { Editor } from "./editor.js";
import { subscribe } from "./feed.js";
import { FloorMap } from "./floor-map.js";
import { Gateways, judged } from "./gateways.js";
import { showLearning } from "./learning.js";
import { openLinks } from "./link.js";
import { Live } from "./live.js";
import { offerSignOut } from "./login.js";
import { Plan } from "./plan.js";
import { Queues } from "./queues.js";
import { Shoppers } from "./shoppers.js";

// The label of each connection state, and the notice to show with it, if any.
const STATES = {
  connecting: ["Connecting"],
  ready: ["Live"],
  unsurveyed: [
    "Needs a survey",
    "Nothing can be located here until a survey is calibrated (start with Phone link), or gateways are placed under Set up.",
  ],
  starting: ["Starting", "Aisleway is starting. The first time takes a minute or two."],
  no_broker: ["No broker", "The MQTT broker cannot be reached, so positions are paused."],
  stuck: ["Not keeping up", "Tracking has stalled, so these positions are old."],
  failed: ["Failed", "Tracking has stopped. The server's log says why."],
  stopping: ["Stopping", "Aisleway is stopping."],
  offline: ["Offline", "The server cannot be reached. Trying again…"],
};
const RETRY_MS = 2000;
const POLL_MS = 5000;

// The data of the current site, which all views read.
const store = { site: undefined, t: 0, dots: new Dots(), occupancy: undefined, status: undefined, today: undefined };
let [sites, plans, view, unsubscribe] = [[], [], "live", undefined];

const map = new FloorMap(() => {
  history.replaceState(null, "", `#${new URLSearchParams({ site: store.site.id, floor: map.plan.id, view })}`);
  refresh();
});
const views = {
  live: new Live(store, map),
  shoppers: new Shoppers(store, map),
  queues: new Queues(store),
  gateways: new Gateways(store, map),
  setup: new Editor(store, map),
};

function refresh() {
  const { occupancy, status } = store;
  const faults = judged(status?.fleet).filter(({ key }) => key === "faulty").length;
  const long = occupancy?.over.filter((zone) => Object.hasOwn(occupancy.queues, zone)).length;
  for (const [id, count] of [["gateways-badge", faults], ["queues-badge", long]]) {
    Object.assign(element(id), { hidden: !count, textContent: count });
  }
  setFigure("now-faults", status?.fleet && faults, faults > 0);
  showLearning(store);
  views[view].show();
}

function showState(state = element("connection").dataset.state) {
  const [label, notice] = STATES[state];
  if (element("connection").dataset.state !== state) element("connection").textContent = label;
  element("connection").dataset.state = state;
  // The editor shows no notice, since one that comes and goes would move the plan under the pointer.
  Object.assign(element("notice"), { textContent: notice ?? "", hidden: !notice || view === "setup" });
  document.body.classList.toggle("stale", state !== "ready" && !["setup", "shoppers"].includes(view));
}

function showView(name, floor) {
  view = document.body.dataset.view = Object.hasOwn(views, name) ? name : "live";
  press(element("views"), view);
  for (const part of document.querySelectorAll("[data-views]")) part.hidden = !part.dataset.views.split(" ").includes(view);
  showState();
  map.front = views[view];
  if (!store.site) return;
  map.setPlans(plans, floor);
  map.front.enter?.();
}

async function poll() {
  const { site } = store;
  if (!site || document.hidden) return;
  const fetchOrSkip = (path) => ask(path, { site: site.id }).catch(() => undefined);
  const [status, today] = await Promise.all([fetchOrSkip("status"), fetchOrSkip("report"), views[view].poll?.()]);
  if (site !== store.site) return;
  Object.assign(store, { status: status ?? store.status, today: today ?? store.today });
  refresh();
}

function listSites(listed, id) {
  sites = listed;
  element("site").replaceChildren(...sites.map(({ id, name }) => new Option(name, id)));
  Object.assign(element("site"), { disabled: sites.length < 2, value: id });
}

// Loads the site's floors. It runs each time the feed connects, since a restarted server may have different plans.
async function load(site, wanted) {
  const [floors, listed] = await Promise.all([ask("floors", { site: site.id }), ask("sites")]);
  if (site !== store.site) return;
  listSites(listed, site.id);
  Object.assign(site, listed.find(({ id }) => id === site.id));
  document.title = `${site.name} · Aisleway`;
  const isFirst = !plans.length;
  const isEmpty = floors.every((floor) => !floor.plan.features.length) && !site.can_locate;
  plans = floors.map((description) => new Plan(description));
  if (isFirst) showView(wanted.get("view") ?? (isEmpty ? "setup" : view), wanted.get("floor"));
  else if (view !== "setup") map.setPlans(plans);
  poll();
}

function showSite(id, wanted = new URLSearchParams()) {
  unsubscribe?.();
  const site = { ...sites.find((entry) => entry.id === id) };
  Object.assign(store, { site, dots: new Dots(), occupancy: undefined, status: undefined, today: undefined });
  for (const each of Object.values(views)) each.reset?.();
  map.setPlans((plans = []));
  showState("connecting");
  unsubscribe = subscribe(id, {
    onOpen: () => load(site, wanted).catch(() => setTimeout(start, RETRY_MS)),
    onLoss: () => showState("offline"),
    onFrame: (frame) => {
      store.dots.update(frame, performance.now());
      Object.assign(store, { t: frame.t, occupancy: frame.occupancy });
      showState(frame.health === "ready" && !site.can_locate ? "unsurveyed" : frame.health);
      refresh();
    },
  });
}

async function start() {
  const listed = await ask("sites").catch(() => undefined);
  if (!listed) {
    showState("offline");
    return setTimeout(start, RETRY_MS);
  }
  ask("login").then(offerSignOut, () => undefined);
  if (views.setup.hasUnsavedWork) return undefined;
  const wanted = new URLSearchParams(location.hash.slice(1));
  const { id } = listed.find((entry) => entry.id === wanted.get("site")) ?? listed[0];
  listSites(listed, id);
  return showSite(id, wanted);
}

element("site").onchange = ({ target }) => {
  if (!views.setup.hasUnsavedWork || confirm("Drop the changes that are not saved?")) showSite(target.value);
  else target.value = store.site.id;
};
element("views").onclick = ({ target }) => target.closest("button") && showView(target.closest("button").value);
element("link-open").onclick = () => openLinks(store.site?.id, views.live.chosen);
document.onvisibilitychange = poll;
setInterval(poll, POLL_MS);
showView("live");
start();
