// The files under the root, a folder at a time.

import { action, byId, call, cell, downloadButton, element, fill, localTime, mayChange, me, refresh, route } from "./common.js";
import { chooseInput } from "./new_map.js";

let folder = "";

function size(bytes) {
  const power = Math.min(Math.floor(Math.log10(bytes || 1) / 3), 4);
  return `${(bytes / 1000 ** power).toFixed(power ? 1 : 0)} ${["B", "kB", "MB", "GB", "TB"][power]}`;
}

function open(path) {
  folder = path;
  refresh();
  byId("folder").focus();
}

function fileRow(file) {
  const isFolder = file.kind === "folder";
  const buttons = isFolder ? [] : [downloadButton(file.path, "Download")];
  if (!isFolder && me.role !== "read") buttons.unshift(element("button", { onclick: () => chooseInput([file.path]) }, "Map"));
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

export async function showFiles() {
  const asked = folder;
  const page = await call("GET", `files/${route(asked)}?limit=200`).catch(() => null);
  if (asked !== folder) return;
  if (!page?.files) return void (folder = "");
  byId("folder").textContent = folder ? `Files in ${folder}` : "Files";
  fill(byId("files").tBodies[0], page.files.map(fileRow));
  const shown = { files: page.files.length, "no-files": !page.files.length, "more-files": page.next !== null, up: folder };
  for (const [name, isShown] of Object.entries(shown)) byId(name).hidden = !isShown;
}

byId("up").onclick = () => open(folder.split("/").slice(0, -1).join("/"));
