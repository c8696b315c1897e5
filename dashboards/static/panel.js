// The figures and lists beside the plan. Ids and names only ever go into textContent.

const MAX_ROWS = 200;
const BUSIEST_ZONES = 5;
const byName = new Intl.Collator(undefined, { numeric: true }).compare;
const element = (id) => document.getElementById(id);

function setText(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

// Rows are reused, so that a click or the focus survives the next frame.
function fillRows(list, template, items, fill) {
  while (list.children.length > items.length) list.lastElementChild.remove();
  while (list.children.length < items.length) list.append(element(template).content.firstElementChild.cloneNode(true));
  items.forEach((item, i) => fill(list.children[i], item));
}

export function whereabouts({ position, silentS }, withFloor) {
  const parts = [position.zone ?? "In no zone", withFloor && `Floor ${position.floor}`];
  return [...parts, silentS && `silent for ${silentS} s`].filter(Boolean).join(" · ");
}

export const radius = (metres) => `± ${metres.toFixed(1)} m`;

export function showPanel(dots, { floor, chosen, hasFloors }) {
  const here = dots.filter((dot) => dot.position.floor === floor);
  const radii = Float64Array.from(here, (dot) => dot.position.accuracy).sort();
  setText(element("count"), dots.length.toLocaleString());
  setText(element("count-here"), here.length.toLocaleString());
  setText(element("accuracy"), radii.length ? radius(radii[radii.length >> 1]) : "–");
  showBusiest(here);
  showDevices(dots, chosen, hasFloors);
}

function showBusiest(dots) {
  const counts = new Map();
  for (const { position } of dots) if (position.zone) counts.set(position.zone, (counts.get(position.zone) ?? 0) + 1);
  const busiest = [...counts].sort((a, b) => b[1] - a[1] || byName(a[0], b[0])).slice(0, BUSIEST_ZONES);
  element("busiest").hidden = !busiest.length;
  fillRows(element("busiest").querySelector("ol"), "zone-row", busiest, (row, [name, count]) => {
    setText(row.children[0], name);
    row.children[1].style.width = `${(100 * count) / busiest[0][1]}%`;
    setText(row.children[2], count.toLocaleString());
  });
}

function showDevices(dots, chosen, hasFloors) {
  const query = element("search").value.trim().toLowerCase();
  const found = dots
    .filter(({ position }) => position.device.includes(query) || position.zone?.toLowerCase().includes(query))
    .sort((a, b) => byName(a.position.device, b.position.device));
  fillRows(element("device-list"), "device-row", found.slice(0, MAX_ROWS), (row, dot) => {
    const button = row.firstElementChild;
    const [, name, where, accuracy] = button.children;
    button.value = dot.position.device;
    button.setAttribute("aria-pressed", dot.position.device === chosen);
    button.classList.toggle("silent", dot.silentS > 0);
    setText(name, dot.position.device);
    setText(where, whereabouts(dot, hasFloors));
    setText(accuracy, radius(dot.position.accuracy));
  });
  let note = "";
  if (found.length > MAX_ROWS) note = `And ${(found.length - MAX_ROWS).toLocaleString()} more. Search to find one.`;
  else if (!found.length) note = dots.length ? "Nothing matches." : "No device is being heard.";
  setText(element("list-note"), note);
}
