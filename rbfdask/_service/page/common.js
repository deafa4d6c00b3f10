// What the page's parts share. Users' text enters the page only as text nodes, never as markup.

export const byId = (id) => document.getElementById(id);
export const cell = (...children) => element("td", {}, ...children);
export const refresh = () => dispatchEvent(new Event("refresh"));
export const query = (pairs) => new URLSearchParams(pairs).toString();
export const route = (path) => path.split("/").map(encodeURIComponent).join("/");
export const localTime = (time) => (time ? new Date(time).toLocaleString([], { dateStyle: "short", timeStyle: "medium" }) : "");

// Who is signed in, as the service last said.
export const me = { caller: null, role: "read" };
export const mayChange = (owner) => me.role === "admin" || (me.role === "submit" && owner === me.caller);

export function element(tag, properties = {}, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children);
  return node;
}

export function say(id, text) {
  byId(id).textContent = text ?? "";
  byId(id).hidden = !text;
}

// Writing the same text again would have a screen reader say it again.
export const keep = (id, text) => (byId(id).textContent !== (text ?? "") || byId(id).hidden === Boolean(text)) && say(id, text);

// A refusal may be far from the button that brought it.
export function refuse(id, error) {
  say(id, inPagesWords(error.message));
  byId(id).scrollIntoView({ block: "nearest" });
}

// The service spells options as the keys of a job, which are also the names of the page's controls.
export const inPagesWords = (text) => text.replace(/\bthe key (?=\w)/g, "").replace(/(\w): (true|false)\b/g, (_, end, word) => `${end}: ${word === "true" ? "yes" : "no"}`);

// A second click does nothing, and nor does one while the first is under way.
export function onSubmit(formId, refusalId, work) {
  const form = byId(formId);
  form.addEventListener("click", (event) => event.detail > 1 && event.target.type === "submit" && event.preventDefault());
  form.onsubmit = async (event) => {
    event.preventDefault();
    if (form.ariaBusy === "true") return;
    form.ariaBusy = "true";
    say(refusalId, null);
    await work().catch((error) => refuse(refusalId, error));
    form.ariaBusy = "false";
  };
}

export const ownTimeZone = Intl.DateTimeFormat().resolvedOptions().timeZone;

export const authorisation = () => `Bearer ${sessionStorage.token}`;

export async function call(method, path, body) {
  const headers = { Authorization: authorisation(), "Content-Type": "application/json" };
  const response = await fetch(`v1/${path}`, { method, headers, body: body && JSON.stringify(body) });
  if (response.status === 401) {
    dispatchEvent(new Event("signout"));
    throw new Error("The service does not know that token.");
  }
  if (!response.ok) {
    const { detail, options = [] } = await response.json().catch(() => ({}));
    const error = new Error(detail ?? `A proxy answered ${response.status} in the service's place. Try again.`);
    throw Object.assign(error, { options, status: response.status });
  }
  if (response.status === 204) return null;
  return response.headers.get("Content-Type") === "application/json" ? response.json() : response.blob();
}

export function action(label, method, path, question) {
  async function onclick(event) {
    if (event.detail > 1 || (question && !confirm(question))) return;
    await call(method, path).catch((error) => alert(error.message));
    refresh();
  }
  return element("button", { onclick }, label);
}

// A cell is replaced only when it changes, so that polling takes no click or selection away.
export function fill(parent, children) {
  children.forEach((child, i) => {
    const old = parent.children[i];
    if (!old) parent.append(child);
    else if (child.tagName === "TR" && old.id === child.id) {
      old.ariaCurrent = child.ariaCurrent;
      fill(old, [...child.children]);
    } else if (!old.isEqualNode(child)) old.replaceWith(child);
  });
  while (parent.children.length > children.length) parent.lastChild.remove();
}

export function downloadButton(path, label) {
  async function onclick() {
    try {
      // From a link, the browser writes straight to its disk.
      const { url } = await call("GET", `links/${route(path)}`);
      element("a", { href: url, download: "" }).click();
    } catch (error) {
      alert(error.message);
    }
  }
  return element("button", { onclick, type: "button", ariaLabel: `Download ${path}` }, label);
}

export function readable(value) {
  if (typeof value !== "number") return value;
  if (Number.isSafeInteger(value)) return value.toLocaleString();
  return Math.abs(value) < 1e-3 || Math.abs(value) > 1e6 ? value.toExponential(1) : value.toPrecision(3);
}

// Write so many significant digits, and never round a whole number's.
export function digits(value, count = 4) {
  if (value !== 0 && (Math.abs(value) < 1e-6 || Math.abs(value) >= 1e12)) return value.toExponential(count - 1);
  const whole = Math.floor(Math.log10(Math.abs(value) || 1)) + 1;
  return value.toLocaleString("en", { maximumSignificantDigits: Math.max(count, whole) });
}

// Write a value finely enough to show a difference of this size.
export const asFineAs = (value, step) => digits(value, Math.min(Math.max(Math.ceil(Math.log10(Math.abs(value / step) || 1)) + 2, 3), 12));
