// The site editor's drawing tools: what a click or a drag does with each. Shapes are drawn by clicking their corners,
// which leaves dragging free for panning.

import { element } from "./dom.js";
import { isRectangle, makeFeature, moveCorner, movePoints, points, rectangle, size } from "./draft.js";
import { nearest } from "./floor-map.js";
import { pathOf } from "./plan.js";

const SNAP_PX = 7;
const NAME_PREFIXES = { zone: "Zone ", obstacle: "Shelf " };
const probe = document.createElement("canvas").getContext("2d");
const distance = (a, b) => Math.hypot(a[0] - b[0], a[1] - b[1]);

export class Pen {
  tool = "select";
  corners = [];
  selected;
  placing;

  // The editor holds the draft and the current floor, and is updated after each change.
  constructor(editor, map) {
    Object.assign(this, { editor, map });
  }

  // Switches to a tool. For the anchor tool, `placing` is the id of the anchor to place.
  take(tool, placing) {
    Object.assign(this, { tool, placing, corners: [], selected: undefined });
    this.editor.update();
  }

  get isFreehand() {
    return this.tool === "wall" || (this.tool !== "scale" && element("form").value === "polygon");
  }

  get canFinish() {
    return this.isFreehand && this.corners.length >= (this.tool === "wall" ? 2 : 3);
  }

  click(point) {
    const { editor, corners } = this;
    const place = this.#snap(point);
    const isAt = (corner) => corner && distance(corner, place) * this.map.view.scale < SNAP_PX;
    if (this.tool === "select") this.selected = this.#pick(point);
    else if (this.tool === "anchor") {
      const anchor = { id: this.placing, x: place[0], y: place[1], floor: editor.floor.id, z: null, aliases: [] };
      editor.draft.remember();
      editor.draft.site.anchors.push(anchor);
      Object.assign(this, { tool: "select", placing: undefined, selected: anchor });
    } else if (this.canFinish && (isAt(corners.at(-1)) || isAt(corners[0]))) {
      if (this.tool === "wall" && !isAt(corners.at(-1))) corners.push(corners[0]);
      return this.finish();
    } else if (this.tool === "scale") this.corners = [...(corners.length === 1 ? corners : []), place];
    else if (this.isFreehand || !corners.length) corners.push(place);
    else if (corners[0][0] !== place[0] && corners[0][1] !== place[1]) return this.finish(rectangle(corners[0], place));
    editor.update();
  }

  finish(corners = this.corners) {
    const { draft, floor } = this.editor;
    draft.remember();
    this.selected = makeFeature(this.tool, corners, NAME_PREFIXES[this.tool] && draft.freeName(NAME_PREFIXES[this.tool]));
    floor.features.push(this.selected);
    this.corners = [];
    this.editor.update();
  }

  // Starts a drag if `point` is on the selected shape, one of its corners, or the selected anchor. Returns the function
  // to call with each new pointer position, or undefined.
  grab(point) {
    const { selected, map, editor } = this;
    if (this.tool !== "select" || !selected) return undefined;
    const corner = selected.geometry && nearest(this.#handles(), point)?.place;
    if (!corner && this.#pick(point) !== selected) return undefined;
    const [start, geometry] = [map.view.metres(point), structuredClone(selected.geometry)];
    const keepsForm = geometry && isRectangle(selected);
    let isMoved = false;
    return (to) => {
      if (!isMoved) editor.draft.remember();
      isMoved = true;
      const [dx, dy] = map.view.metres(to).map((metres, axis) => Math.round((metres - start[axis]) * 10) / 10);
      if (!geometry) [selected.x, selected.y] = this.#snap(to);
      else {
        selected.geometry = structuredClone(geometry);
        if (corner) moveCorner(selected, corner, this.#snap(to, selected), keepsForm);
        else movePoints(selected, ([x, y]) => [x + dx, y + dy]);
      }
      editor.update();
    };
  }

  paint(context) {
    const { map, selected, corners, tool } = this;
    const { view, pointer } = map;
    Object.assign(context, { strokeStyle: "#e8590c", fillStyle: "#fff", lineWidth: 2, lineJoin: "round" });
    if (selected?.geometry) {
      const path = new Path2D();
      path.addPath(pathOf(selected.geometry), new DOMMatrix([view.scale, 0, 0, -view.scale, view.left, view.top]));
      context.stroke(path);
    }
    const next = pointer && corners.length && !(tool === "scale" && corners.length > 1) ? this.#snap(pointer) : undefined;
    const isBox = next && !this.isFreehand && tool !== "scale";
    const line = isBox ? [...rectangle(corners[0], next), corners[0]] : [...corners, ...(next ? [next] : [])];
    context.beginPath();
    for (const [x, y] of line) context.lineTo(view.x(x), view.y(y));
    context.stroke();
    for (const { x, y } of [...this.#handles(), ...corners.map(([x, y]) => map.onScreen({ x, y }))]) {
      context.beginPath();
      context.arc(x, y, 5, 0, 2 * Math.PI);
      context.fill();
      context.stroke();
    }
    const anchor = nearest(map.plan.anchors.map((each) => map.onScreen(each)), pointer);
    let tip = anchor && { ...anchor, title: anchor.id, text: "" };
    if (next) {
      const sides = isBox ? [0, 1].map((axis) => Math.abs(next[axis] - corners[0][axis])) : [distance(next, corners.at(-1))];
      tip = { x: pointer[0], y: pointer[1], title: `${sides.map((side) => side.toFixed(1)).join(" × ")} m`, text: "" };
    }
    return { tip, cursor: tool === "select" ? "" : "drawing" };
  }

  #handles() {
    const { selected } = this;
    const places = selected?.geometry ? points(selected) : selected ? [[selected.x, selected.y]] : [];
    return places.map(([x, y]) => this.map.onScreen({ x, y, place: [x, y] }));
  }

  // Converts a screen point to metres. It snaps to a nearby corner, so that zones meet exactly, or else to a tenth of a
  // metre. The scale tool's measuring line does not snap.
  #snap(point, except) {
    const { view } = this.map;
    const place = view.metres(point);
    if (this.tool === "scale") return place;
    const corners = this.editor.floor.features.filter((feature) => feature !== except).flatMap(points);
    const near = corners.find((corner) => distance(corner, place) * view.scale < SNAP_PX);
    return near ? near.slice(0, 2) : place.map((metres) => Math.round(metres * 10) / 10);
  }

  // Returns the anchor at a screen point, or else the smallest shape there. An outline is picked only by its edge, so
  // that a drag inside it pans.
  #pick(point) {
    const { map, editor } = this;
    const anchors = editor.draft.anchorsOn(editor.floor).map((anchor) => map.onScreen({ ...anchor, anchor }));
    const [x, y] = map.view.metres(point);
    probe.lineWidth = (2 * SNAP_PX) / map.view.scale;
    const isHit = ({ geometry, properties: { kind } }) =>
      kind !== "aisle" &&
      (probe.isPointInStroke(pathOf(geometry), x, y) || (kind in NAME_PREFIXES && probe.isPointInPath(pathOf(geometry), x, y, "evenodd")));
    return nearest(anchors, point)?.anchor ?? editor.floor.features.filter(isHit).sort((a, b) => size(a) - size(b))[0];
  }
}
