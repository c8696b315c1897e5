// Draws a heat map as a small image with one pixel for each cell, which the browser smooths as it scales it up.

const RAMP = [[255, 243, 196, 0], [255, 225, 140, 190], [255, 190, 90, 225], [247, 127, 60, 235], [200, 30, 74, 240]];
// The fraction of cells that get the hottest colour. Otherwise a few, such as the tills, would leave all the rest pale.
const HOTTEST_FRACTION = 0.02;
const MAX_PIXELS = 4096;

function colour(fraction) {
  const at = Math.min(fraction, 1) * (RAMP.length - 1);
  const [low, high] = [RAMP[Math.floor(at)], RAMP[Math.ceil(at)]];
  return low.map((value, channel) => value + (high[channel] - value) * (at % 1));
}

export class Heat {
  #canvas = document.createElement("canvas");

  constructor({ cell_m, cells }) {
    Object.assign(this, { cellM: cell_m, cells });
    if (!cells.length) return;
    const extreme = (pick, axis) => cells.reduce((best, cell) => pick(best, cell[axis]), cells[0][axis]);
    [this.left, this.bottom] = [0, 1].map((axis) => extreme(Math.min, axis) - 1.5 * cell_m);
    const pixel = (metres, axis) => Math.floor((metres - (axis ? this.bottom : this.left)) / cell_m);
    const [width, height] = [0, 1].map((axis) => Math.min(pixel(extreme(Math.max, axis), axis) + 2, MAX_PIXELS));
    const seconds = Float64Array.from(cells, (cell) => cell[2]).sort();
    const hottest = seconds[Math.ceil((seconds.length - 1) * (1 - HOTTEST_FRACTION))];
    const image = new ImageData(width, height);
    for (const [x, y, spent] of cells) {
      const [column, row] = [pixel(x, 0), pixel(y, 1)];
      if (column < width && row < height) image.data.set(colour((spent / hottest) ** 0.7), 4 * (row * width + column));
    }
    Object.assign(this.#canvas, { width, height }).getContext("2d").putImageData(image, 0, 0);
  }

  // Draws the heat map into a context whose unit is the metre and whose y axis points up.
  draw(context) {
    const { width, height } = this.#canvas;
    context.imageSmoothingQuality = "high";
    if (this.cells.length) context.drawImage(this.#canvas, this.left, this.bottom, width * this.cellM, height * this.cellM);
  }

  secondsAt([x, y]) {
    return this.cells.find((cell) => Math.max(Math.abs(cell[0] - x), Math.abs(cell[1] - y)) <= this.cellM / 2)?.[2];
  }
}
