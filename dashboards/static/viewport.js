// Tracks which part of the plan is on the screen, and handles the gestures that change it. The plan's y axis points up.

const MARGIN = { side: 28, top: 28, bottom: 68 };
const CLICK_PX = 5;
const TAP_PX = 12; // A tap may move further than a click, since a walking person's finger slips.
const MAX_PX_PER_M = 300;

export class Viewport {
  scale = 1; // CSS pixels per metre
  left = 0; // where the plan's origin is on the screen
  top = 0;
  width = 0;
  height = 0;
  #bounds = [0, 0, 1, 1];
  #fittedScale = 1;
  #isFitted = true;
  #onChange;

  constructor(element, { onChange, onClick, onHover = () => {}, onDrag = () => {}, onGrab = () => {} }) {
    this.#onChange = onChange;
    const measure = () => Object.assign(this, { width: element.clientWidth, height: element.clientHeight });
    measure(); // A frame may be drawn before the observer first reports.
    new ResizeObserver(() => {
      measure();
      this.#isFitted ? this.fit() : onChange();
    }).observe(element);
    this.#followPointers(element, onClick, onHover, onDrag, onGrab);
  }

  x(metres) {
    return this.left + metres * this.scale;
  }

  y(metres) {
    return this.top - metres * this.scale;
  }

  metres([x, y]) {
    return [(x - this.left) / this.scale, (this.top - y) / this.scale];
  }

  // Pans so that a point of the plan, in metres, is in the middle of the screen.
  centre([x, y]) {
    const [dx, dy] = [this.width / 2 - this.x(x), this.height / 2 - this.y(y)];
    if (Math.hypot(dx, dy) > 0.1) this.pan(dx, dy);
  }

  shows(x, y, marginPx = 0) {
    return x > -marginPx && x < this.width + marginPx && y > -marginPx && y < this.height + marginPx;
  }

  fit(bounds = this.#bounds) {
    const [x0, y0, x1, y1] = (this.#bounds = bounds);
    const width = Math.max(this.width - 2 * MARGIN.side, 50);
    const height = Math.max(this.height - MARGIN.top - MARGIN.bottom, 50);
    this.scale = this.#fittedScale = Math.min(width / Math.max(x1 - x0, 1), height / Math.max(y1 - y0, 1));
    this.left = this.width / 2 - ((x0 + x1) / 2) * this.scale;
    this.top = MARGIN.top + height / 2 + ((y0 + y1) / 2) * this.scale;
    this.#isFitted = true;
    this.#onChange();
  }

  pan(dx, dy) {
    this.left += dx;
    this.top += dy;
    this.#isFitted = false;
    this.#onChange();
  }

  zoom(factor, x = this.width / 2, y = this.height / 2) {
    const scale = Math.max(this.#fittedScale / 2, Math.min(this.scale * factor, MAX_PX_PER_M));
    const change = scale / this.scale - 1;
    this.scale = scale;
    this.pan((this.left - x) * change, (this.top - y) * change);
  }

  // Clears a canvas and returns its context, with CSS pixels as the unit.
  clear(canvas) {
    const [width, height] = [this.width, this.height].map((size) => Math.round(size * devicePixelRatio));
    if (canvas.width !== width || canvas.height !== height) Object.assign(canvas, { width, height });
    const context = canvas.getContext("2d");
    context.setTransform(devicePixelRatio, 0, 0, devicePixelRatio, 0, 0);
    context.clearRect(0, 0, this.width, this.height);
    return context;
  }

  // Handles clicks, drags, pinches and the wheel. If `onGrab` returns a function, the drag goes to it and does not pan.
  #followPointers(element, onClick, onHover, onDrag, onGrab) {
    const down = new Map();
    let [travel, slopPx, grabbed] = [0, CLICK_PX, undefined];
    element.onpointerdown = (event) => {
      element.setPointerCapture(event.pointerId);
      travel = down.size ? Infinity : 0;
      grabbed = down.size ? undefined : onGrab([event.offsetX, event.offsetY]);
      slopPx = event.pointerType === "touch" ? TAP_PX : CLICK_PX;
      down.set(event.pointerId, [event.offsetX, event.offsetY]);
    };
    element.onpointermove = ({ pointerId, offsetX: x, offsetY: y }) => {
      if (!down.has(pointerId)) return onHover([x, y]);
      const [x0, y0] = down.get(pointerId);
      down.set(pointerId, [x, y]);
      travel += Math.hypot(x - x0, y - y0);
      const other = [...down].find(([id]) => id !== pointerId)?.[1];
      if (other) {
        const span = (a, b) => Math.max(Math.hypot(a - other[0], b - other[1]), 1);
        this.zoom(span(x, y) / span(x0, y0), ...other);
      } else if (travel > slopPx && grabbed) {
        grabbed([x, y]);
      } else if (travel > slopPx) {
        if (travel < Infinity) onDrag(); // Not for the last finger of a pinch.
        this.pan(x - x0, y - y0);
      }
    };
    element.onpointerup = (event) => {
      if (down.delete(event.pointerId) && travel <= slopPx) onClick([event.offsetX, event.offsetY]);
    };
    element.onpointercancel = (event) => down.delete(event.pointerId);
    element.onpointerleave = () => onHover(null);
    const onWheel = (event) => {
      event.preventDefault();
      this.zoom(Math.exp(-event.deltaY * (event.deltaMode ? 0.05 : 0.002)), event.offsetX, event.offsetY);
    };
    element.addEventListener("wheel", onWheel, { passive: false });
  }
}
