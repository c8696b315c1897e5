// The functions that the staff page's views share, for building elements, formatting values and calling the API. Ids
// and names only ever go into text nodes, so they are never parsed as HTML.

import { signIn } from "./login.js";

export const element = (id) => document.getElementById(id);
export const byName = new Intl.Collator(undefined, { numeric: true }).compare;

export function make(tag, className = "", ...children) {
  const node = document.createElement(tag);
  if (className) node.className = className;
  node.append(...children);
  return node;
}

export function setText(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

// Shows a number or a text in the element with this id, or a dash if there is none.
export function setFigure(id, text, isBad = false) {
  setText(element(id), typeof text === "number" ? text.toLocaleString() : (text ?? "–"));
  element(id).classList.toggle("bad", isBad);
}

// Marks the button with this value as pressed, and the other buttons of its group as not.
export function press(group, value) {
  for (const button of group.children) button.setAttribute("aria-pressed", button.value === value);
}

// Shows rows of devices or anchors. The elements are reused, so that a click or the focus survives the next frame.
export function fillList(list, rows) {
  while (list.children.length > rows.length) list.lastElementChild.remove();
  while (list.children.length < rows.length) {
    list.append(make("li", "", make("button", "", make("i"), make("b"), make("span", "where"), make("span", "aside"))));
  }
  rows.forEach(({ id, key, where, aside = "", isChosen }, i) => {
    const button = list.children[i].firstElementChild;
    button.value = id;
    button.setAttribute("aria-pressed", isChosen);
    button.children[0].className = `key ${key}`;
    [id, where, aside].forEach((text, column) => setText(button.children[column + 1], text));
  });
}

// Replaces a list's children with `nodes`, or with the text `whenEmpty` if there are none.
export function fillOrSay(list, nodes, whenEmpty) {
  list.replaceChildren(...(nodes.length ? nodes : [make(list.tagName === "OL" ? "li" : "p", "empty", whenEmpty)]));
}

// Shows pairs of a name and a count as horizontal bars. The largest must come first.
export function showRanking(list, pairs, whenEmpty = "") {
  const rows = pairs.map(([name, count]) => {
    const row = make("li", "", make("span", "", name), make("i"), make("b", "", count.toLocaleString()));
    row.title = name;
    row.children[1].style.width = `${(100 * count) / pairs[0][1]}%`;
    return row;
  });
  fillOrSay(list, rows, whenEmpty);
}

export function showAlerts(list, alerts, site) {
  const sentence = (text) => text.replace(/^the /, "The ");
  const row = ({ t, detail }) => make("li", "", make("time", "", clock(t, site)), make("span", "", sentence(detail)));
  fillOrSay(list, alerts.map(row), "None.");
}

export function duration(seconds) {
  if (seconds === null || seconds === undefined) return "–";
  const whole = Math.round(seconds);
  if (whole < 60) return `${whole} s`;
  if (whole < 600) return `${Math.floor(whole / 60)} min ${String(whole % 60).padStart(2, "0")} s`;
  return whole < 7200 ? `${Math.round(whole / 60)} min` : `${Math.round(whole / 3600)} h`;
}

// Formats a Unix time in the site's time zone, or in the browser's if the browser does not know the site's.
export function clock(t, site, withDay = false) {
  const form = { hour: "2-digit", minute: "2-digit", hourCycle: "h23", ...(withDay && { day: "numeric", month: "short" }) };
  try {
    return new Date(t * 1000).toLocaleString(undefined, { ...form, timeZone: site.timezone });
  } catch {
    return new Date(t * 1000).toLocaleString(undefined, form);
  }
}

export const apiUrl = (path, query) => `api/${path}?${new URLSearchParams(query)}`;

// Calls the API and returns its JSON, first asking for the password if the server wants it. Any other failure throws an
// Error with the server's message.
export async function ask(path, query = {}, options = {}) {
  const response = await fetch(apiUrl(path, query), options).catch(() => undefined);
  if (response?.status === 401) {
    await signIn();
    return ask(path, query, options);
  }
  if (!response?.ok) throw new Error((await response?.text()) ?? "The server cannot be reached.");
  return response.json();
}
