// Asks the hub for its state every few seconds, and shows the figures.
import { byId, html } from "./dom.js";
import { showMesh } from "./mesh.js";
import { showMeters } from "./meters.js";
import { startTable } from "./table.js";
import { startUse } from "./use.js";

const count = (n) => n.toLocaleString("en-GB");

function size(bytes) {
  const units = ["B", "kB", "MB", "GB", "TB"];
  const power = Math.min(Math.floor(Math.log10(Math.max(bytes, 1)) / 3), units.length - 1);
  return `${(bytes / 1000 ** power).toFixed(power ? 1 : 0)}\u00a0${units[power]}`;
}

function showFigures({ status, margin, level, notices }) {
  const safe = status.readings - status.unprotected_readings;
  const texts = {
    name: status.name,
    id: `${status.id} · version ${status.version}`,
    "margin-words": margin,
    stored: count(status.readings),
    expired: status.expired_readings ? `and ${count(status.expired_readings)} that have expired` : "",
    protected: count(safe),
    waiting: status.unprotected_readings ? `${count(status.unprotected_readings)} only stored so far` : "none waiting",
    data: size(status.data_bytes),
    disk: `the whole store takes ${size(status.disk_bytes)}`,
    held: size(status.parity_bytes + status.copy_bytes + status.adopted_bytes),
    "held-parts": `${size(status.parity_bytes)} parity, ${size(status.copy_bytes)} copies` + (status.adopted_bytes ? `, ${size(status.adopted_bytes)} adopted` : ""),
    plan: status.plan ? `Plan ${status.plan.slice(0, 12)}. Click a hub to see its holders.` : "No plan yet: neighbours hold spare copies.",
  };
  for (const [id, text] of Object.entries(texts)) byId(id).textContent = text;
  document.title = `${status.name} · meshnode`;
  byId("margin").className = `banner ${level}`;
  byId("problems").replaceChildren(...notices.map((notice) => html("li", {}, notice)));
  byId("share").value = status.readings ? safe / status.readings : 0;
}

let answered; // when the hub last did

async function refresh() {
  try {
    // Built from the origin, because fetch refuses an address with a password in it.
    const address = new URL("v1/overview", location.origin + location.pathname);
    const response = await fetch(address, { signal: AbortSignal.timeout(15000) });
    if (!response.ok) throw new Error(`status ${response.status}`);
    const overview = await response.json();
    showFigures(overview);
    showMesh(overview.status);
    showMeters(overview.meters);
    answered = new Date();
    byId("stale").hidden = true;
    document.querySelector("main").hidden = false;
  } catch (error) {
    const since = answered ? ` This is how it stood at ${answered.toLocaleTimeString()}.` : "";
    byId("stale").textContent = `The hub does not answer (${error.message}).${since}`;
    byId("stale").hidden = false;
  }
}

// A hidden tab asks for nothing: the page may be open over the radio.
async function poll() {
  if (!document.hidden || !answered) await refresh();
  setTimeout(poll, 3000);
}

poll();
startUse();
startTable();
