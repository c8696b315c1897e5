// The texts around the phone page's map. Names only ever go into textContent, so they are never parsed as HTML.

export const element = (id) => document.getElementById(id);

function setText(id, text) {
  if (element(id).textContent !== text) element(id).textContent = text;
}

export function say(headline, detail) {
  setText("headline", headline);
  setText("detail", detail);
}

export function warn(text = "") {
  setText("trouble", text);
  element("trouble").hidden = !text;
}

export function showStatus(label, tone = "") {
  setText("status", label);
  element("status").dataset.tone = tone;
}
