// The devices as dots, each gliding from its last place to its newest over the second between positions.

const GLIDE_MS = matchMedia("(prefers-reduced-motion: reduce)").matches ? 1 : 1000;
const SILENT_AFTER_S = 4;
// With more dots in view, their accuracy circles would hide the plan and slow the page. Zooming in brings them back.
const MAX_CIRCLES = 300;
const FULL_STRENGTH_M = 3;
const SPRITE_PX = 48;

function sprite(colour) {
  const canvas = Object.assign(document.createElement("canvas"), { width: SPRITE_PX, height: SPRITE_PX });
  const context = Object.assign(canvas.getContext("2d"), { fillStyle: colour, strokeStyle: "#fff", lineWidth: 6 });
  context.arc(SPRITE_PX / 2, SPRITE_PX / 2, SPRITE_PX / 2 - 4, 0, 2 * Math.PI);
  context.fill();
  context.stroke();
  return canvas;
}

const SPRITES = { heard: sprite("#2457e6"), silent: sprite("#98a2b8"), chosen: sprite("#e8590c") };

export class Dots {
  byId = new Map();
  #restAt = 0;

  // A frame holds every device that is present, so one that it lacks is gone.
  update({ t, positions }, now) {
    const before = this.byId;
    this.byId = new Map();
    for (const position of positions) {
      let dot = before.get(position.device);
      if (dot?.position.t !== position.t) {
        const from = dot?.position.floor === position.floor ? this.place(dot, now) : [position.x, position.y];
        dot = { position, from, since: now };
        this.#restAt = now + GLIDE_MS;
      }
      dot.silentS = t - position.t > SILENT_AFTER_S ? Math.round(t - position.t) : 0;
      this.byId.set(position.device, dot);
    }
  }

  isMoving(now) {
    return now < this.#restAt;
  }

  place({ position, from, since }, now) {
    const share = Math.max(0, Math.min((now - since) / GLIDE_MS, 1));
    return [from[0] + (position.x - from[0]) * share, from[1] + (position.y - from[1]) * share];
  }

  // The floor's dots that are in view, at their places on the screen.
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

export function drawDots(context, view, visible, chosen, withAccuracy) {
  const circle = ({ dot, x, y }, fill, stroke) => {
    Object.assign(context, { fillStyle: fill, strokeStyle: stroke });
    context.beginPath();
    context.arc(x, y, dot.position.accuracy * view.scale, 0, 2 * Math.PI);
    context.fill();
    context.stroke();
  };
  const stamp = ({ x, y }, image, size) => context.drawImage(image, x - size / 2, y - size / 2, size, size);
  const isCrowded = visible.length > MAX_CIRCLES;
  if (withAccuracy && !isCrowded) {
    for (const entry of visible) {
      // The wider a circle, the fainter, so that a few vague devices do not cover the plan.
      context.globalAlpha = Math.min(1, FULL_STRENGTH_M / entry.dot.position.accuracy) ** 1.5;
      if (!entry.dot.silentS) circle(entry, "#2457e616", "#2457e640");
    }
    context.globalAlpha = 1;
  }
  for (const entry of visible) stamp(entry, entry.dot.silentS ? SPRITES.silent : SPRITES.heard, isCrowded ? 9 : 14);
  if (chosen) {
    circle(chosen, "#e8590c26", "#e8590c");
    stamp(chosen, SPRITES.chosen, 19);
  }
}
