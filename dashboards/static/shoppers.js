// The Shoppers view: a period's heat map, zone totals, busy hours and commonest routes.

import { apiUrl, ask, byName, duration, element, fillOrSay, make, setFigure, setText, showRanking } from "./dom.js";
import { Heat } from "./heat.js";

const REFRESH_MS = 30000; // Totals change once a minute.
const MAX_LABELS = 5;
const MAX_COUNTS = 9;
const TOP = 5;

export class Shoppers {
  #report;
  #heat;
  #zone;
  #order = ["visits", -1];
  #lastRequest = { key: "", at: 0 };

  constructor(store, map) {
    Object.assign(this, { store, map });
    element("first-day").valueAsDate = element("last-day").valueAsDate = new Date();
    element("period-bar").onchange = () => this.show();
    element("export").lastElementChild.onclick = () => element("export").removeAttribute("open");
    element("zones").tHead.onclick = ({ target: { value } }) => {
      if (value) this.#order = [value, value === this.#order[0] ? -this.#order[1] : value === "name" ? 1 : -1];
      this.#showZones();
    };
    element("zones").tBodies[0].onclick = ({ target }) => {
      const name = target.closest("tr").cells[0].textContent;
      this.#zone = name === this.#zone ? undefined : name;
      const holder = map.plans.find((plan) => plan.labels.some((label) => label.name === this.#zone));
      if (holder) map.showFloor(holder.id);
      this.#showZones();
      map.redraw(true);
    };
  }

  async show() {
    const byDates = element("period").value === "dates";
    const period = byDates ? `${element("first-day").value}/${element("last-day").value}` : element("period").value;
    const query = { site: this.store.site.id, period, floor: this.map.plan?.id };
    const key = JSON.stringify(query);
    element("dates").hidden = !byDates;
    if (!this.map.plan || (key === this.#lastRequest.key && Date.now() - this.#lastRequest.at < REFRESH_MS)) return;
    const request = (this.#lastRequest = { key, at: Date.now() });
    for (const link of element("export").querySelectorAll("a")) {
      link.href = apiUrl(`export/${link.dataset.table}.csv`, query);
    }
    const [report, heat, refusal] = await Promise.all([ask("report", query), ask("heat", query)]).catch((error) => [
      undefined,
      undefined,
      error.message,
    ]);
    if (request !== this.#lastRequest) return;
    [this.#report, this.#heat] = [report, heat && new Heat(heat)];
    const isInMemory = this.store.status && !this.store.status.is_lasting;
    setText(element("report-note"), refusal ?? (isInMemory ? "This history ends when the server stops. To keep one, run serve with --data." : ""));
    this.#showReport();
    this.map.redraw(true);
  }

  layers() {
    return { plain: true, goal: this.#zone, overZones: (context) => this.#heat?.draw(context) };
  }

  paint() {
    const { pointer, view } = this.map;
    const seconds = pointer && this.#heat?.secondsAt(view.metres(pointer));
    const side = this.#heat?.cellM;
    return { tip: seconds && { x: pointer[0], y: pointer[1], title: duration(seconds), text: `spent in these ${side} × ${side} m` } };
  }

  #showReport() {
    const { visitors, mean_stay_s, peak, mean_wait_s, bars = [], flows = [], shelves = [] } = this.#report ?? {};
    setFigure("sum-visitors", visitors);
    setFigure("sum-stay", duration(mean_stay_s));
    setFigure("sum-peak", peak);
    setFigure("sum-wait", duration(mean_wait_s));
    const most = Math.max(1, ...bars.map((bar) => bar.visitors));
    const columns = bars.map(({ label, visitors, peak }, i) => {
      const shown = i % Math.ceil(bars.length / MAX_LABELS) ? "" : label;
      const count = bars.length > MAX_COUNTS ? "" : visitors.toLocaleString();
      const column = make("li", "", make("b", "", count), make("i"), make("span", "", shown));
      column.title = `${label}: ${visitors.toLocaleString()} arrived, at most ${peak.toLocaleString()} at once`;
      column.children[1].style.height = `${(72 * visitors) / most}%`;
      return column;
    });
    element("bars").style.gap = bars.length > 40 ? "0" : "";
    fillOrSay(element("bars"), peak ? columns : [], "Nobody came in this period.");
    showRanking(element("flows"), flows.slice(0, TOP).map(([from, to, moves]) => [`${from} → ${to}`, moves]), "None.");
    showRanking(element("shelves"), shelves.slice(0, TOP), "None. Only shelves with a name are counted.");
    this.#showZones();
  }

  #showZones() {
    const [column, sign] = this.#order;
    const compare = (a, b) => (column === "name" ? byName(a.name, b.name) : a[column] - b[column]);
    const zones = [...(this.#report?.zones ?? [])].sort((a, b) => sign * compare(a, b) || byName(a.name, b.name));
    const rows = zones.map(({ name, visits, mean_dwell_s, peak }) => {
      const cells = [name, visits.toLocaleString(), duration(mean_dwell_s), peak.toLocaleString()];
      const classes = `${name === this.#zone ? "chosen" : ""} ${visits ? "" : "unvisited"}`;
      return make("tr", classes, ...cells.map((text) => make("td", "", text)));
    });
    element("zones").tBodies[0].replaceChildren(...rows);
    for (const head of element("zones").tHead.rows[0].cells) {
      head.ariaSort = head.firstElementChild.value === column ? (sign > 0 ? "ascending" : "descending") : null;
    }
  }
}
