// The site editor's data: the draft of a site, the geometry of its shapes, and the undo history.

import { Plan, lines } from "./plan.js";

const MAX_UNDO = 100;
const round = (metres) => Math.round(metres * 100) / 100;

export const points = (feature) => [...lines(feature.geometry)].flat();

export function bounds(feature) {
  const all = points(feature);
  const extreme = (pick, axis) => all.reduce((best, point) => pick(best, point[axis]), all[0][axis]);
  return [extreme(Math.min, 0), extreme(Math.min, 1), extreme(Math.max, 0), extreme(Math.max, 1)];
}

// Returns the area of a shape's bounding box.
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

// Moves one corner of a shape. In a rectangle the two adjacent corners follow, so that it stays a rectangle.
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

// A site that is being edited, with its undo history.
export class Draft {
  #undoStack = [];
  #savedJson;

  // Each zone's role and limit are copied into its shapes' properties, so that they stay with it when it is renamed.
  constructor(site) {
    this.site = site;
    for (const { properties } of this.#zones()) {
      const { role, limit } = site.zone_rules.find((rule) => rule.name === properties.name) ?? {};
      Object.assign(properties, { role, limit });
    }
    this.#savedJson = JSON.stringify(site);
  }

  get isChanged() {
    return JSON.stringify(this.site) !== this.#savedJson;
  }

  get canUndo() {
    return this.#undoStack.length > 0;
  }

  // Saves the current state for undo. Call it before each change.
  remember() {
    this.#undoStack = [...this.#undoStack.slice(-MAX_UNDO), JSON.stringify(this.site)];
  }

  undo() {
    if (this.canUndo) this.site = JSON.parse(this.#undoStack.pop());
  }

  // Returns `stem` followed by the lowest number that makes an unused name.
  freeName(stem, taken = this.site.floors.flatMap((floor) => floor.features.map((feature) => feature.properties.name))) {
    let number = 1;
    while (taken.includes(`${stem}${number}`)) number++;
    return `${stem}${number}`;
  }

  setRule(name, rule) {
    for (const { properties } of this.#zones()) if (properties.name === name) Object.assign(properties, rule);
  }

  // Scales a floor's picture about the origin, and with `withShapes` its shapes and anchors too.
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

  // Returns a drawable Plan for each floor. `images` maps the names of pictures to their decoded images.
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

  // Returns the draft as the JSON that the server saves. `uploads` maps the names of new pictures to their base64
  // bytes.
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
