// Draws the devices as dots. Each glides from its previous position to its newest during the second between the two.

const GLIDE_MS = matchMedia("(prefers-reduced-motion: reduce)").matches ? 1 : 1000;
const SILENT_AFTER_S = 4;
// With more dots in view, their accuracy circles would hide the plan and slow the page. Zooming in brings them back.
const MAX_CIRCLES = 300;
// An accuracy circle with a larger radius than this is drawn fainter.
const FULL_STRENGTH_M = 3;
const SPRITE_PX = 48;
const TRAIL_POSITIONS = 10;
const GROUPS = ["shopper", "trolley", "staff"];
const COLOURS = { shopper: "#2457e6", trolley: "#0f9488", staff: "#a239c9" };

// Returns the image of a dot. Each group has its own shape as well as its own colour.
function sprite(colour, group) {
  const canvas = Object.assign(document.createElement("canvas"), { width: SPRITE_PX, height: SPRITE_PX });
  const context = Object.assign(canvas.getContext("2d"), { fillStyle: colour, strokeStyle: "#fff", lineWidth: 6 });
  const [middle, far] = [SPRITE_PX / 2, SPRITE_PX - 1];
  if (group === "trolley") context.roundRect(5, 5, SPRITE_PX - 10, SPRITE_PX - 10, 7);
  else if (group === "staff") for (const corner of [[middle, -2], [far + 2, far - 3], [-1, far - 3]]) context.lineTo(...corner);
  else context.arc(middle, middle, middle - 4, 0, 2 * Math.PI);
  context.closePath();
  context.fill();
  context.stroke();
  return canvas;
}

const SPRITES = Object.fromEntries(
  GROUPS.map((group) => [
    group,
    { heard: sprite(COLOURS[group], group), silent: sprite("#98a2b8", group), chosen: sprite("#e8590c", group) },
  ]),
);

// The dot of every device that is present, by device id.
export class Dots {
  byId = new Map();
  #glideEndsAt = 0;

  // Applies a frame of the live feed. A frame lists every device that is present, so any other is removed.
  update({ t, positions, groups = [] }, now) {
    const before = this.byId;
    this.byId = new Map();
    for (const [i, position] of positions.entries()) {
      let dot = before.get(position.device);
      if (dot?.position.t !== position.t) {
        const isSameFloor = dot?.position.floor === position.floor;
        const from = isSameFloor ? this.place(dot, now) : [position.x, position.y];
        const trail = isSameFloor ? [...dot.trail.slice(1 - TRAIL_POSITIONS), dot.position] : [];
        dot = { position, from, since: now, trail, group: GROUPS[groups[i] ?? 0] };
        this.#glideEndsAt = now + GLIDE_MS;
      }
      dot.silentS = t - position.t > SILENT_AFTER_S ? Math.round(t - position.t) : 0;
      this.byId.set(position.device, dot);
    }
  }

  isMoving(now) {
    return now < this.#glideEndsAt;
  }

  // Returns where a gliding dot is at the time `now`, in metres.
  place({ position, from, since }, now) {
    const fraction = Math.max(0, Math.min((now - since) / GLIDE_MS, 1));
    return [from[0] + (position.x - from[0]) * fraction, from[1] + (position.y - from[1]) * fraction];
  }

  // Returns the floor's dots that are in view, each with its screen coordinates.
  visible(view, floor, now) {
    const found = [];
    for (const dot of this.byId.values()) {
      if (dot.position.floor !== floor) continue;
      const place = this.place(dot, now);
      const [x, y] = [view.x(place[0]), view.y(place[1])];
      if (view.shows(x, y, 20)) found.push({ dot, x, y });
    }
    return found;
  }
}

// Draws each dot's last few positions. Like the accuracy circles, trails are left out when many dots are in view.
export function drawTrails(context, view, visible) {
  if (visible.length > MAX_CIRCLES) return;
  Object.assign(context, { lineWidth: 2.5, lineJoin: "round", lineCap: "round" });
  for (const { dot, x, y } of visible) {
    context.beginPath();
    for (const place of dot.trail) context.lineTo(view.x(place.x), view.y(place.y));
    context.lineTo(x, y);
    context.strokeStyle = `${COLOURS[dot.group]}38`;
    context.stroke();
  }
  context.lineWidth = 1;
}

export function drawDots(context, view, visible, chosen, withAccuracy) {
  const circle = ({ dot, x, y }, fill, stroke) => {
    Object.assign(context, { fillStyle: fill, strokeStyle: stroke });
    context.beginPath();
    context.arc(x, y, dot.position.accuracy * view.scale, 0, 2 * Math.PI);
    context.fill();
    context.stroke();
  };
  const stamp = ({ dot, x, y }, look, size) =>
    context.drawImage(SPRITES[dot.group][look], x - size / 2, y - size / 2, size, size);
  const isCrowded = visible.length > MAX_CIRCLES;
  if (withAccuracy && !isCrowded) {
    for (const entry of visible) {
      // The wider a circle, the fainter, so that a few poorly located devices do not cover the plan.
      context.globalAlpha = Math.min(1, FULL_STRENGTH_M / entry.dot.position.accuracy) ** 1.5;
      if (!entry.dot.silentS) circle(entry, "#2457e616", "#2457e640");
    }
    context.globalAlpha = 1;
  }
  for (const entry of visible) stamp(entry, entry.dot.silentS ? "silent" : "heard", isCrowded ? 9 : 14);
  if (chosen) {
    circle(chosen, "#e8590c26", "#e8590c");
    stamp(chosen, "chosen", 19);
  }
}
