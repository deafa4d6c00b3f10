// Sending the files that are dropped or chosen.

import { authorisation, byId, call, refresh, refuse, route, say } from "./common.js";
import { chooseInput, closeForm } from "./job_form.js";

// These go with another file, and are not inputs themselves.
const SIDECAR = /\.(prj|dbf|shx|cpg|tfw|wld|msk|gpkg-wal)$/i;

// Unlike fetch, this tells how much has been sent.
function send(file, overwrite) {
  return new Promise((resolve, reject) => {
    const request = new XMLHttpRequest();
    request.open("PUT", `v1/files/${route(file.name)}?overwrite=${overwrite}`);
    request.setRequestHeader("Authorization", authorisation());
    request.responseType = "json";
    request.upload.onprogress = (event) => (byId("sent").value = event.loaded / (event.total || 1));
    request.onload = () => (request.status < 300 ? resolve() : reject(new Error(request.response?.detail ?? request.statusText)));
    request.onerror = () => reject(new Error(`The upload of ${file.name} broke off. Try again.`));
    request.send(file);
  });
}

async function upload(file) {
  const probe = (overwrite) => call("PUT", `files/${route(file.name)}?probe_bytes=${file.size}&overwrite=${overwrite}`);
  const isTaken = await probe(false).then(
    () => false,
    (error) => error.message.includes("already exists") || Promise.reject(error),
  );
  if (isTaken) {
    await probe(true);
    if (!confirm(`Replace ${file.name} on the service?`)) throw new Error(`${file.name} was not sent. Rename it, or map the one under Files.`);
  }
  say("reading", `Sending ${file.name}`);
  await send(file, isTaken);
}

async function take(files) {
  if (!files.length) return;
  closeForm();
  Object.assign(byId("sent"), { value: 0, hidden: false });
  try {
    for (const file of files) await upload(file);
    const names = files.map((file) => file.name).filter((name) => !SIDECAR.test(name));
    refresh();
    if (names.length) await chooseInput(names);
  } catch (error) {
    refuse("map-refusal", error);
  }
  say("reading", null);
  byId("sent").hidden = true;
}

byId("chooser").onchange = async (event) => {
  await take([...event.target.files]);
  event.target.value = "";
};

// A file dropped anywhere is taken, or the browser would leave the page to show it.
for (const kind of ["dragover", "dragleave", "drop"]) {
  addEventListener(kind, (event) => {
    if (!event.dataTransfer.types.includes("Files")) return;
    event.preventDefault();
    byId("drop").classList.toggle("over", kind === "dragover");
    if (kind === "drop" && byId("drop").checkVisibility()) take([...event.dataTransfer.files]);
  });
}
