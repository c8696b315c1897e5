// The staff's dialog that makes a device's link to the phone page.

import { element } from "./dom.js";

let site;
let asked = 0;

function note(text) {
  element("link-note").textContent = text;
  element("link-note").hidden = !text;
}

// A link is never left beside another device's name.
function clear() {
  element("link-result").hidden = true;
  note("");
  return ++asked;
}

async function makeLink() {
  const turn = clear();
  const query = new URLSearchParams({ site, device: element("link-device").value, role: element("link-role").value });
  const response = await fetch(`api/link?${query}`).catch(() => undefined);
  const text = (await response?.text()) ?? "The server cannot be reached.";
  if (turn !== asked) return;
  if (!response?.ok) return note(text);
  const { url, push_url, warnings } = JSON.parse(text);
  element("link-code").replaceWith(Object.assign(element("link-code").cloneNode(), { src: `api/link.svg?${query}` }));
  element("link-url").href = element("link-url").textContent = url;
  element("link-push").textContent = push_url;
  element("link-result").hidden = false;
  note(warnings.join(" "));
}

export function openLinks(siteId, device) {
  site = siteId;
  element("link-device").value = device ?? "";
  element("link-role").value = "guide";
  element("link").showModal();
  device ? makeLink() : clear();
}

element("link-form").oninput = clear;
element("link-form").onsubmit = (event) => {
  event.preventDefault();
  makeLink();
};
element("link-close").onclick = () => element("link").close();
