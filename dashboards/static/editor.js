// The Set up view, which edits a site: the forms beside the plan, floor pictures, and saving.

import { apiUrl, ask, element, fillOrSay, make, press, setText } from "./dom.js";
import { Draft, bounds, movePoints } from "./draft.js";
import { Pen } from "./pen.js";

// The width that a new picture is given until the user sets its scale.
const UNSCALED_M = 50;
const MAX_PICTURE_BYTES = 16 << 20;
const KINDS = { zone: "Zone", obstacle: "Shelf", wall: "Wall", outline: "Outline", anchor: "Gateway or beacon" };
const DRAWING_HINTS = { rectangle: "Click two opposite corners", polygon: "Click each corner, and the first again" };

const numberIn = (input) => (Number.isFinite(input.valueAsNumber) ? input.valueAsNumber : null);

function fillForm(id, values) {
  for (const [name, value] of Object.entries(values)) {
    const input = element(id).elements[name];
    if (input.type === "checkbox") input.checked = value;
    else if (input !== document.activeElement) input.value = value ?? "";
  }
}

function base64(file) {
  return new Promise((resolve, reject) => {
    const reader = Object.assign(new FileReader(), { onerror: reject, onload: () => resolve(reader.result.split(",")[1]) });
    reader.readAsDataURL(file);
  });
}

export class Editor {
  draft;
  #canSave = false;
  #isSaving = false;
  #images = new Map();
  #uploads = new Map();
  #shownFloor;
  #shownUnplaced;

  constructor(store, map) {
    Object.assign(this, { store, map, pen: new Pen(this, map) });
    element("timezones").append(...Intl.supportedValuesOf("timeZone").map((name) => new Option(name)));
    this.#wireButtons();
    this.#wireForms();
    addEventListener("beforeunload", (event) => this.hasUnsavedWork && event.preventDefault());
    addEventListener("keydown", (event) => this.#onKeyDown(event));
  }

  get floor() {
    return this.draft.site.floors.find(({ id }) => id === this.map.plan?.id) ?? this.draft.site.floors[0];
  }

  get hasUnsavedWork() {
    return this.#canSave && Boolean(this.draft?.isChanged);
  }

  reset() {
    this.draft = undefined;
    this.#images.clear();
    this.#uploads.clear();
    element("outcome").hidden = true;
  }

  // Loads the site's draft when this view is opened. A draft with unsaved changes is kept instead.
  async enter() {
    const { site } = this.store;
    element("inspector").inert = element("toolbar").inert = !this.draft;
    try {
      if (!this.draft?.isChanged) {
        const { draft, can_save } = await ask("site", { site: site.id });
        await Promise.all(draft.floors.map(({ picture }) => picture && this.#fetchImage(site.id, picture.name)));
        if (site !== this.store.site) return;
        [this.draft, this.#canSave] = [new Draft(draft), can_save];
        if (!can_save) this.#showOutcome("This site can be drawn on, but not saved from the page.", true);
      }
    } catch (error) {
      return this.#showOutcome(error.message, true);
    }
    element("inspector").inert = element("toolbar").inert = false;
    this.pen.take("select");
    if (this.map.front === this) this.map.view.fit(this.map.plan.bounds);
  }

  update(floor) {
    if (this.map.front === this) this.map.setPlans(this.draft.plans(this.#images), floor, true);
  }

  show() {
    if (!this.draft) return;
    const { pen, floor, draft } = this;
    if (floor !== this.#shownFloor) Object.assign(pen, { selected: undefined, corners: [] });
    this.#shownFloor = floor;
    const { name, timezone, groups, count_trolleys, floors } = draft.site;
    press(element("tools"), pen.tool);
    setText(element("hint"), this.#hint());
    element("form").hidden = !["outline", "obstacle", "zone"].includes(pen.tool);
    element("finish").hidden = !pen.canFinish;
    element("undo").disabled = !draft.canUndo;
    element("save").disabled = !this.hasUnsavedWork || this.#isSaving;
    element("remove-floor").disabled = floors.length < 2;
    element("measured").hidden = !(pen.tool === "scale" && pen.corners.length === 2);
    fillForm("floor-form", { floor: floor.id, bearing: floor.bearing, x: floor.picture?.x, y: floor.picture?.y });
    for (const label of document.querySelectorAll("[data-with-picture]")) label.hidden = !floor.picture;
    fillForm("store-form", { name, timezone, count_trolleys, trolley: groups.trolley?.join(", "), staff: groups.staff?.join(", ") });
    this.#showSelected();
    this.#showUnplaced();
  }

  layers() {
    return { anchors: true };
  }

  click(point) {
    document.activeElement.blur();
    if (this.draft) this.pen.click(point);
  }

  grab(point) {
    return this.draft && this.pen.grab(point);
  }

  paint(context) {
    return this.draft && this.pen.paint(context);
  }

  #hint() {
    const { tool, placing } = this.pen;
    if (tool === "anchor") return `Click where ${placing} hangs.`;
    if (tool === "scale") return "Click both ends of something whose length you know.";
    if (tool === "wall") return "Click along the wall, and twice at its end.";
    if (tool !== "select") return `${DRAWING_HINTS[element("form").value]} of the ${KINDS[tool].toLowerCase()}.`;
    if (this.floor.features.length) return "Click a shape to select it. Then drag it, or a corner.";
    return this.floor.picture ? "Next, trace the outline." : "Load a picture of the plan, or start with the outline.";
  }

  #showSelected() {
    const { selected } = this.pen;
    element("selected").hidden = !selected;
    if (!selected) return;
    const { kind = "anchor", name, role, limit } = selected.properties ?? {};
    setText(element("selected").firstElementChild, kind === "anchor" ? selected.id : KINDS[kind]);
    for (const label of element("shape-form").children) label.hidden = !label.dataset.kinds.split(" ").includes(kind);
    element("duplicate").hidden = kind === "anchor";
    fillForm("shape-form", { name, role, limit, x: selected.x, y: selected.y, z: selected.z });
  }

  // Lists the gateways that have been heard but have no place on the plan yet.
  #showUnplaced() {
    const placed = new Set(this.draft.site.anchors.flatMap(({ id, aliases }) => [id, ...aliases]));
    const ids = (this.store.status?.fleet?.unplaced ?? []).filter((id) => !placed.has(id));
    if (this.#shownUnplaced !== (this.#shownUnplaced = JSON.stringify(ids))) {
      const chips = ids.map((id) => Object.assign(make("button", "", id), { value: id }));
      fillOrSay(element("unplaced"), chips, "None is waiting. A gateway that is switched on appears here within a minute.");
    }
    if (ids.length) press(element("unplaced"), this.pen.placing);
  }

  #showOutcome(text, isRefusal, warnings = []) {
    Object.assign(element("outcome"), { hidden: false, className: isRefusal ? "refused" : "" });
    setText(element("outcome").firstElementChild, text);
    element("outcome").lastElementChild.replaceChildren(...warnings.map((warning) => make("li", "", warning)));
    element("outcome").scrollIntoView({ block: "nearest" });
  }

  // Applies `change` as one undoable step, and redraws. `change` may return the id of the floor to show.
  #edit(change) {
    this.draft.remember();
    element("outcome").hidden = this.#canSave;
    this.update(change(this.draft.site, this.floor, this.pen.selected));
  }

  #wireButtons() {
    const { pen } = this;
    element("tools").onclick = ({ target }) => target.value && pen.take(target.value);
    element("unplaced").onclick = ({ target }) => target.value && pen.take("anchor", target.value);
    element("form").onchange = () => pen.take(pen.tool);
    element("finish").onclick = () => pen.finish();
    element("save").onclick = () => this.#save();
    element("picture").onchange = ({ target }) => target.files[0] && this.#loadPicture(target);
    element("undo").onclick = () => {
      this.draft.undo();
      this.update();
    };
    element("delete").onclick = () =>
      this.#edit((site, floor, selected) => {
        floor.features = floor.features.filter((feature) => feature !== selected);
        site.anchors = site.anchors.filter((anchor) => anchor !== selected);
        pen.selected = undefined;
      });
    element("duplicate").onclick = () =>
      this.#edit((_, floor, selected) => {
        const [copy, [x0, y0, x1, y1]] = [structuredClone(selected), bounds(selected)];
        const gap = copy.properties.kind === "zone" ? 0 : 2;
        movePoints(copy, ([x, y]) => (x1 - x0 < y1 - y0 ? [x + x1 - x0 + gap, y] : [x, y + y1 - y0 + gap]));
        copy.properties.name &&= this.draft.freeName(`${copy.properties.name.replace(/ *\d+$/, "")} `.trimStart());
        floor.features.push(copy);
        Object.assign(pen, { tool: "select", corners: [], selected: copy });
      });
    element("add-floor").onclick = () =>
      this.#edit(({ floors }) => {
        floors.push({ id: this.draft.freeName("", floors.map(({ id }) => id)), features: [], bearing: floors[0].bearing });
        return floors.at(-1).id;
      });
    element("remove-floor").onclick = () =>
      this.#edit((site, floor) => {
        site.floors = site.floors.filter((other) => other !== floor);
        site.anchors = site.anchors.filter((anchor) => anchor.floor !== floor.id);
      });
  }

  #wireForms() {
    const { pen } = this;
    for (const form of element("inspector").querySelectorAll("form")) form.addEventListener("submit", (e) => e.preventDefault());
    element("shape-form").oninput = ({ target }) =>
      this.#edit((_site, _floor, selected) => {
        const { properties } = selected;
        if (target.name === "name") properties.name = target.value.trim();
        else if (target.name === "role") this.draft.setRule(properties.name, { role: target.value });
        else if (target.name === "limit") this.draft.setRule(properties.name, { limit: numberIn(target) });
        else selected[target.name] = numberIn(target) ?? (target.name === "z" ? null : selected[target.name]);
      });
    element("floor-form").oninput = ({ target }) =>
      this.#edit((site, floor) => {
        const id = target.value.trim();
        if (target.name !== "floor") (target.name === "bearing" ? floor : floor.picture)[target.name] = numberIn(target) ?? 0;
        else if (id && !site.floors.some((other) => other.id === id)) {
          for (const anchor of this.draft.anchorsOn(floor)) anchor.floor = id;
          floor.id = id;
        }
        return floor.id;
      });
    element("store-form").oninput = ({ target: { name, value, checked } }) =>
      this.#edit((site) => {
        if (name === "trolley" || name === "staff") site.groups[name] = value.split(",").map((id) => id.trim()).filter(Boolean);
        else site[name] = name === "count_trolleys" ? checked : value.trim();
      });
    element("anchor-form").onsubmit = ({ target }) => {
      const id = target.elements.anchor.value.trim();
      target.reset();
      if (id) pen.take("anchor", id);
    };
    element("scale-form").onsubmit = ({ target: { elements } }) => {
      const [[x0, y0], [x1, y1]] = pen.corners;
      const factor = elements.metres.valueAsNumber / Math.hypot(x1 - x0, y1 - y0);
      if (!Number.isFinite(factor)) return;
      this.#edit((_, floor) => this.draft.resize(floor, factor, elements.all.checked || !floor.picture));
      pen.take("select");
      this.map.view.fit(this.map.plan.bounds);
    };
  }

  #onKeyDown(event) {
    if (this.map.front !== this || !this.draft || event.target.closest("input, select, dialog")) return;
    if (event.key === "Escape") this.pen.take("select");
    else if (["Delete", "Backspace"].includes(event.key) && this.pen.selected) element("delete").click();
    else if (event.key === "z" && (event.ctrlKey || event.metaKey)) element("undo").click();
  }

  // Loads a floor's picture. A missing or broken one is skipped, since a plan can be edited without it.
  async #fetchImage(site, name) {
    const response = await fetch(apiUrl("site/picture", { site, name }));
    const image = response.ok && (await createImageBitmap(await response.blob()).catch(() => undefined));
    if (image) this.#images.set(name, image);
  }

  async #loadPicture(input) {
    const [file, name] = [input.files[0], `new/${this.#uploads.size}`];
    const isUsable = /^image\/(png|jpeg|webp)$/.test(file.type) && file.size <= MAX_PICTURE_BYTES;
    const image = isUsable && (await createImageBitmap(file).catch(() => undefined));
    if (image) this.#uploads.set(name, await base64(file));
    input.value = "";
    if (!image) return this.#showOutcome("Choose a PNG, JPEG or WebP picture of up to 16 MB. Of a PDF, take a screenshot.", true);
    this.#images.set(name, image);
    this.#edit((_, floor) => void (floor.picture = { name, width: UNSCALED_M, x: 0, y: 0 }));
    this.pen.take("scale");
    this.map.view.fit(this.map.plan.bounds);
  }

  async #save() {
    const { site } = this.store;
    const request = { method: "PUT", headers: { "Content-Type": "application/json" }, body: this.draft.toJson(this.#uploads) };
    this.#isSaving = element("save").disabled = true;
    try {
      const { draft, former, doubts: warnings } = await ask("site", { site: site.id }, request);
      if (site !== this.store.site) return;
      draft.floors.forEach(({ picture }, i) => {
        if (picture) this.#images.set(picture.name, this.#images.get(this.draft.site.floors[i]?.picture?.name));
      });
      this.draft = new Draft(draft);
      this.#showOutcome(`Saved. The former files are in ${former}.`, false, warnings);
    } catch (error) {
      this.#showOutcome(error.message, true);
    } finally {
      this.#isSaving = false;
      if (this.draft) this.update();
    }
  }
}
