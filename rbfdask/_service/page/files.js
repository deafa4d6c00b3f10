// The files under the root, a folder at a time.

import { action, byId, call, cell, downloadButton, element, fill, localTime, mayChange, me, query, refresh, route } from "./common.js";
import { chooseInput } from "./job_form.js";

const FILES_PER_PAGE = 50;

let folder = "";
let cursors = [];
let nextCursor = null;

function size(bytes) {
  const power = Math.min(Math.floor(Math.log10(bytes || 1) / 3), 4);
  return `${(bytes / 1000 ** power).toFixed(power ? 1 : 0)} ${["B", "kB", "MB", "GB", "TB"][power]}`;
}

function open(path) {
  [folder, cursors] = [path, []];
  refresh();
  byId("folder").focus();
}

function fileRow(file) {
  const isFolder = file.kind === "folder";
  const buttons = isFolder ? [] : [downloadButton(file.path, "Download")];
  if (!isFolder && me.role !== "read") buttons.unshift(element("button", { onclick: () => chooseInput([file.path]) }, "Map"));
  if (/(?<!-model)\.(tiff?|nc|grd|asc|zarr)$/i.test(file.name)) buttons.unshift(element("button", { onclick: () => (location.hash = `/${route(file.path)}`) }, "View"));
  if (mayChange(file.owner ?? (isFolder ? me.caller : null))) buttons.push(action("Delete", "DELETE", `files/${route(file.path)}`, `Delete ${file.path}?`));
  return element(
    "tr",
    { id: `file-${route(file.path)}` },
    cell(isFolder ? element("button", { onclick: () => open(file.path) }, `${file.name}/`) : file.name),
    cell(file.bytes === null ? file.kind : size(file.bytes)),
    cell(file.owner ?? ""),
    cell(localTime(file.modified_at)),
    cell(...buttons),
  );
}

export function closeFolder() {
  [folder, cursors] = ["", []];
}

export async function showFiles() {
  const address = () => `files/${route(folder)}?${query({ limit: FILES_PER_PAGE, cursor: cursors.at(-1) ?? "" })}`;
  const asked = address();
  const page = await call("GET", asked).catch(() => null);
  if (asked !== address()) return;
  if (!page?.files) return closeFolder();
  nextCursor = page.next;
  fill(byId("known-files"), page.files.filter(({ kind }) => kind !== "folder").map(({ path }) => element("option", { value: path })));
  byId("folder").textContent = folder ? `Files in ${folder}` : "Files";
  fill(byId("files").tBodies[0], page.files.map(fileRow));
  const shown = { files: page.files.length, "no-files": !page.files.length, "later-files": page.next !== null, "earlier-files": cursors.length, up: folder };
  for (const [name, isShown] of Object.entries(shown)) byId(name).hidden = !isShown;
}

byId("up").onclick = () => open(folder.split("/").slice(0, -1).join("/"));
byId("later-files").onclick = () => nextCursor !== cursors.at(-1) && cursors.push(nextCursor) && refresh();
byId("earlier-files").onclick = () => cursors.pop() && refresh();
