// A site while it is being drawn: its shapes, their geometry, and what undoes the last changes.

import { Plan, lines } from "./plan.js";

const MAX_UNDO = 100;
const round = (metres) => Math.round(metres * 100) / 100;

export const points = (feature) => [...lines(feature.geometry)].flat();

export function bounds(feature) {
  const all = points(feature);
  const extreme = (pick, axis) => all.reduce((best, point) => pick(best, point[axis]), all[0][axis]);
  return [extreme(Math.min, 0), extreme(Math.min, 1), extreme(Math.max, 0), extreme(Math.max, 1)];
}

export function size(feature) {
  const [x0, y0, x1, y1] = bounds(feature);
  return (x1 - x0) * (y1 - y0);
}

export const rectangle = ([x0, y0], [x1, y1]) => [[x0, y0], [x1, y0], [x1, y1], [x0, y1]];

export function makeFeature(kind, corners, name) {
  const line = (kind === "wall" ? corners : [...corners, corners[0]]).map((corner) => corner.map(round));
  const geometry = kind === "wall" ? { type: "LineString", coordinates: line } : { type: "Polygon", coordinates: [line] };
  return { type: "Feature", properties: { kind, name }, geometry };
}

export function movePoints(feature, move) {
  for (const point of points(feature)) point.splice(0, 2, ...move(point).map(round));
}

// A rectangle stays one.
export function moveCorner(feature, [x0, y0], [x1, y1], isRectangle) {
  movePoints(feature, ([x, y]) => {
    if (isRectangle) return [x === x0 ? x1 : x, y === y0 ? y1 : y];
    return x === x0 && y === y0 ? [x1, y1] : [x, y];
  });
}

export function isRectangle(feature) {
  const [[x0, y0, x1, y1], all] = [bounds(feature), points(feature)];
  return all.length === 5 && all.every(([x, y]) => (x === x0 || x === x1) && (y === y0 || y === y1));
}

export class Draft {
  #past = [];
  #saved;

  // A zone's role and limit go with its shapes while it is drawn, so that they follow a new name.
  constructor(site) {
    this.site = site;
    for (const { properties } of this.#zones()) {
      const { role, limit } = site.zone_rules.find((rule) => rule.name === properties.name) ?? {};
      Object.assign(properties, { role, limit });
    }
    this.#saved = JSON.stringify(site);
  }

  get isChanged() {
    return JSON.stringify(this.site) !== this.#saved;
  }

  get canUndo() {
    return this.#past.length > 0;
  }

  // Call it before a change.
  remember() {
    this.#past = [...this.#past.slice(-MAX_UNDO), JSON.stringify(this.site)];
  }

  undo() {
    if (this.canUndo) this.site = JSON.parse(this.#past.pop());
  }

  freeName(stem, taken = this.site.floors.flatMap((floor) => floor.features.map((feature) => feature.properties.name))) {
    let number = 1;
    while (taken.includes(`${stem}${number}`)) number++;
    return `${stem}${number}`;
  }

  setRule(name, rule) {
    for (const { properties } of this.#zones()) if (properties.name === name) Object.assign(properties, rule);
  }

  resize(floor, factor, withShapes) {
    const { picture } = floor;
    if (picture) Object.assign(picture, { width: picture.width * factor, x: picture.x * factor, y: picture.y * factor });
    if (!withShapes) return;
    for (const feature of floor.features) movePoints(feature, ([x, y]) => [x * factor, y * factor]);
    for (const anchor of this.anchorsOn(floor)) [anchor.x, anchor.y] = [anchor.x, anchor.y].map((m) => round(m * factor));
  }

  anchorsOn(floor) {
    return this.site.anchors.filter((anchor) => anchor.floor === floor.id);
  }

  plans(images) {
    return this.site.floors.map((floor) => {
      const named = floor.features.filter(({ properties }) => properties.kind === "zone").sort((a, b) => size(a) - size(b));
      const zones = named.map((feature) => {
        const [x0, y0, x1, y1] = bounds(feature);
        return { name: feature.properties.name, x: (x0 + x1) / 2, y: (y0 + y1) / 2, width: x1 - x0 };
      });
      const image = images.get(floor.picture?.name);
      const picture = image && { ...floor.picture, image, height: (floor.picture.width * image.height) / image.width };
      return new Plan({ id: floor.id, plan: floor, zones, anchors: this.anchorsOn(floor), picture });
    });
  }

  // `uploads` has the bytes of new pictures, in base64.
  toJson(uploads) {
    const rules = this.#zones()
      .map(({ properties: { name, role, limit } }) => ({ name, role: role || null, limit: limit ?? null }))
      .filter(({ role, limit }) => role || limit !== null);
    const floors = this.site.floors.map((floor) => {
      const { picture } = floor;
      return { ...floor, picture: picture && { ...picture, data: uploads.get(picture.name) } };
    });
    return JSON.stringify({ ...this.site, floors, zone_rules: [...new Map(rules.map((r) => [r.name, r])).values()] });
  }

  #zones() {
    return this.site.floors.flatMap((floor) => floor.features.filter(({ properties }) => properties.kind === "zone"));
  }
}
