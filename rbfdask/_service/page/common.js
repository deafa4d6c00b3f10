// What the page's parts share. Users' text enters the page only as text nodes, never as markup.

export const byId = (id) => document.getElementById(id);
export const cell = (...children) => element("td", {}, ...children);
export const refresh = () => dispatchEvent(new Event("refresh"));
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

export const authorisation = () => `Bearer ${sessionStorage.token}`;

export async function call(method, path, body) {
  const headers = { Authorization: authorisation(), "Content-Type": "application/json" };
  const response = await fetch(`v1/${path}`, { method, headers, body: body && JSON.stringify(body) });
  if (response.status === 401) {
    dispatchEvent(new Event("signout"));
    throw new Error("The service does not know that token.");
  }
  if (!response.ok) {
    const { detail } = await response.json().catch(() => ({}));
    throw new Error(detail ?? `A proxy answered ${response.status} in the service's place. Try again.`);
  }
  if (response.status === 204) return null;
  return response.headers.get("Content-Type") === "application/json" ? response.json() : response.blob();
}

export function action(label, method, path, question) {
  async function onclick() {
    if (question && !confirm(question)) return;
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
      const blob = await call("GET", `files/${route(path)}`);
      const download = path.split("/").at(-1) + (blob.type === "application/zip" ? ".zip" : "");
      const href = URL.createObjectURL(blob);
      element("a", { href, download }).click();
      setTimeout(() => URL.revokeObjectURL(href), 60_000);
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
