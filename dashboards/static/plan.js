// Draws one floor's plan and anchors. The plan has a canvas of its own, which is redrawn only when the view changes.

const ZONE_TINTS = ["#fdf3e1", "#e9f6ec", "#f3edfb", "#fdeeee", "#e6f5f7", "#f5f6e2", "#fbeef7"];
const LABEL_FONT = "600 11px Inter, system-ui, 'Segoe UI', Roboto, 'Liberation Sans', sans-serif";
const LABEL_HEIGHT_PX = 17;

// Yields every line and ring of a GeoJSON geometry.
export function* lines(geometry) {
  function* unnest(part) {
    if (typeof part[0]?.[0] === "number") yield part;
    else if (Array.isArray(part[0])) for (const inner of part) yield* unnest(inner);
  }
  if (geometry.geometries) for (const part of geometry.geometries) yield* lines(part);
  else yield* unnest(geometry.coordinates);
}

export function pathOf(geometry) {
  const path = new Path2D();
  for (const line of lines(geometry)) line.forEach(([x, y], i) => (i ? path.lineTo(x, y) : path.moveTo(x, y)));
  return path;
}

export class Plan {
  bounds = [Infinity, Infinity, -Infinity, -Infinity];
  #shapes = { outline: [], zone: [], obstacle: [], wall: [], aisle: [] };

  constructor({ id, plan, zones, anchors, labels = zones, picture }) {
    Object.assign(this, { id, labels, anchors, picture });
    const ranks = new Map(zones.map((zone, rank) => [zone.name, rank]));
    for (const { geometry, properties } of plan.features) {
      const path = pathOf(geometry);
      for (const line of lines(geometry)) for (const [x, y] of line) this.#include(x, y);
      this.#shapes[properties.kind]?.push({ path, name: properties.name, rank: ranks.get(properties.name) });
    }
    // Zones come smallest first, and a small one must lie on top of a large one that holds it.
    this.#shapes.zone.sort((a, b) => b.rank - a.rank);
    for (const { x, y } of anchors) this.#include(x, y);
    for (const far of picture ? [0, 1] : []) this.#include(picture.x + far * picture.width, picture.y + far * picture.height);
    if (this.bounds[0] === Infinity) this.bounds = [0, 0, 20, 20];
  }

  draw(context, view, layers) {
    const paint = (kind, fill, stroke, widthPx) => {
      context.strokeStyle = stroke;
      context.lineWidth = widthPx / view.scale;
      for (const { path, rank } of this.#shapes[kind]) {
        if (fill) {
          context.fillStyle = kind === "zone" ? fill[rank % fill.length] : fill;
          context.fill(path, "evenodd");
        }
        context.stroke(path);
      }
    };
    context.save();
    context.transform(view.scale, 0, 0, -view.scale, view.left, view.top);
    context.lineJoin = context.lineCap = "round";
    paint("outline", "#fff", "#fff", 1);
    if (layers.plain) paint("zone", null, "#dfe3ec", 1);
    else if (layers.zones) paint("zone", ZONE_TINTS, this.picture ? "#8a5a00" : "#fff", 2);
    if (this.picture) this.#drawPicture(context);
    layers.overZones?.(context);
    paint("obstacle", layers.plain ? "#dde2ec" : "#c9d0dfaa", "#b4bdd0", 0.75);
    paint("wall", null, "#66728e", 2);
    paint("outline", null, "#66728e", 2);
    Object.assign(context, { fillStyle: "#e8590c38", strokeStyle: "#e8590c" });
    for (const { path, name } of layers.goal ? [...this.#shapes.zone, ...this.#shapes.obstacle] : []) {
      if (name !== layers.goal) continue;
      context.fill(path, "evenodd");
      context.stroke(path);
    }
    context.restore();
    if (layers.anchors) this.#drawAnchors(context, view);
    if (layers.zones) this.#drawLabels(context, view);
  }

  #include(x, y) {
    const [x0, y0, x1, y1] = this.bounds;
    this.bounds = [Math.min(x0, x), Math.min(y0, y), Math.max(x1, x), Math.max(y1, y)];
  }

  // Draws the floor's picture half transparent, so that the zones' tints show through it.
  #drawPicture(context) {
    const { image, x, y, width, height } = this.picture;
    context.save();
    context.globalAlpha = 0.45;
    context.scale(1, -1);
    context.drawImage(image, x, -y - height, width, height);
    context.restore();
  }

  #drawAnchors(context, view) {
    const size = Math.max(3, Math.min(view.scale / 3, 7));
    context.beginPath();
    for (const anchor of this.anchors) {
      const [x, y] = [view.x(anchor.x), view.y(anchor.y)];
      context.moveTo(x - size, y);
      context.lineTo(x, y - size);
      context.lineTo(x + size, y);
      context.lineTo(x, y + size);
    }
    context.fillStyle = "#0f9488";
    context.fill();
  }

  // Draws the zones' names, the largest zone first. A name that does not fit is left out until the user zooms in.
  #drawLabels(context, view) {
    Object.assign(context, { font: LABEL_FONT, textAlign: "center", textBaseline: "middle" });
    const taken = [];
    for (const zone of [...this.labels].reverse()) {
      const [x, y, width] = [view.x(zone.x), view.y(zone.y), context.measureText(zone.name).width + 8];
      const overlaps = (o) => Math.abs(o.x - x) < (o.width + width) / 2 && Math.abs(o.y - y) < LABEL_HEIGHT_PX;
      if (!view.shows(x, y, width) || width > 1.5 * zone.width * view.scale || taken.some(overlaps)) continue;
      taken.push({ x, y, width });
      context.beginPath();
      context.roundRect(x - width / 2, y - LABEL_HEIGHT_PX / 2, width, LABEL_HEIGHT_PX, 4);
      context.fillStyle = "#ffffffe0";
      context.fill();
      context.fillStyle = "#414c68";
      context.fillText(zone.name, x, y + 0.5);
    }
  }
}
