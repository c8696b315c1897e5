// The Queues view: a card for each till, with its queue now and over the last half hour.

import { byName, duration, element, fillOrSay, make, setFigure, showAlerts } from "./dom.js";

const SVG = "http://www.w3.org/2000/svg";
// The time spans that a chart can have. The shorter ones are for a server that has only just started.
const SPANS_S = [300, 600, 1800];

function chart(samples, limit, most, span) {
  const svg = document.createElementNS(SVG, "svg");
  svg.setAttribute("viewBox", `${-span} ${-most} ${span} ${most}`);
  svg.setAttribute("preserveAspectRatio", "none");
  const steps = samples.map(([age, length]) => `H${-age}V${-length}`).join("");
  const paths = { length: `M${-(samples[0]?.[0] ?? 0)} 0${steps}H0V0Z`, limit: `M${-span} ${-limit}H0` };
  for (const [name, outline] of Object.entries(paths)) {
    const path = svg.appendChild(document.createElementNS(SVG, "path"));
    path.setAttribute("class", name);
    path.setAttribute("d", outline);
  }
  return svg;
}

export class Queues {
  constructor(store) {
    this.store = store;
  }

  show() {
    const { occupancy, status, today, site, t } = this.store;
    const known = (today?.zones ?? []).filter((zone) => zone.is_till);
    const queues = { ...Object.fromEntries(known.map(({ name }) => [name, { length: 0 }])), ...occupancy?.queues };
    const tills = Object.entries(queues).sort((a, b) => byName(a[0], b[0]));
    const past = (status?.queues ?? []).filter(([at]) => t - at < SPANS_S.at(-1));
    const span = SPANS_S.find((seconds) => !past.length || t - past[0][0] < seconds);
    const most = Math.max(1, ...tills.map(([, { limit = 0 }]) => limit), ...past.flatMap(([, all]) => Object.values(all)));
    const line = (name, value) => make("p", "", name, make("b", "", value));
    const cards = tills.map(([name, { length, limit, wait_s }]) => {
      const totalsToday = known.find((zone) => zone.name === name);
      return make(
        "section",
        `panel till ${occupancy?.over.includes(name) ? "over" : ""}`,
        make("h3", "", name),
        make("strong", "", length.toLocaleString()),
        make("small", "", limit === undefined ? "" : `limit ${limit}`),
        chart(past.map(([at, all]) => [Math.max(t - at, 0), all[name] ?? 0]), limit ?? 0, most, span),
        make("p", "axis", make("span", "", `${span / 60} min ago`), "now"),
        line("Wait", duration(wait_s)),
        line("Served today", (totalsToday?.visits ?? 0).toLocaleString()),
      );
    });
    fillOrSay(element("tills"), cards, "No zone is a till yet. Under Set up, select a zone and mark it as one.");
    const over = tills.filter(([name]) => occupancy?.over.includes(name)).length;
    setFigure("queuing", tills.reduce((sum, [, { length }]) => sum + length, 0));
    setFigure("tills-over", over, over > 0);
    setFigure("served", today && known.reduce((sum, { visits }) => sum + visits, 0));
    setFigure("wait-today", duration(today?.mean_wait_s));
    showAlerts(element("alerts"), status?.alerts ?? [], site);
  }
}
