// The staff page's dialog that makes a phone link for a device.

import { element } from "./dom.js";

let site;
let latestRequest = 0;

function showNote(text) {
  element("link-note").textContent = text;
  element("link-note").hidden = !text;
}

// Hides the phone link, so that it never appears beside another device's name. Returns a new request number, which
// makes the responses to earlier requests stale.
function clear() {
  element("link-result").hidden = true;
  showNote("");
  return ++latestRequest;
}

async function makeLink() {
  const request = clear();
  const query = new URLSearchParams({ site, device: element("link-device").value, role: element("link-role").value });
  const response = await fetch(`api/link?${query}`).catch(() => undefined);
  const text = (await response?.text()) ?? "The server cannot be reached.";
  if (request !== latestRequest) return;
  if (!response?.ok) return showNote(text);
  const { url, push_url, warnings } = JSON.parse(text);
  element("link-code").replaceWith(Object.assign(element("link-code").cloneNode(), { src: `api/link.svg?${query}` }));
  element("link-url").href = element("link-url").textContent = url;
  element("link-push").textContent = push_url;
  element("link-result").hidden = false;
  showNote(warnings.join(" "));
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
