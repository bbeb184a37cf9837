// The table of all the meters in the mesh, or in a town of those nearby.
import { byId, classes, html } from "./dom.js";

const when = (time) => (time ? new Date(time).toLocaleString("sv-SE") : "–");
const calm = ["sealed", "retired"]; // flags that call for nothing
const troubled = (meter) => meter.flags.some((flag) => !calm.includes(flag));

function row(meter) {
  const like = (pattern) => meter.values?.find((v) => meter.values.length === 1 || pattern.test(v.text));
  const value = like(/^-?\d+\.\d+$/) ?? like(/^-?\d{1,12}$/); // as in meshnode meters
  return html("tr", { class: classes({ troubled: troubled(meter) }) },
    html("td", {}, meter.meter || "–", html("small", { title: meter.hub_id }, `at ${meter.hub}`)),
    html("td", {}, when(meter.last), html("small", {}, value ? `${value.name} ${value.text}` : "")),
    html("td", {}, meter.readings.toLocaleString("en-GB")),
    html("td", {}, meter.notes.join("; ")));
}

async function refresh() {
  const response = await fetch(new URL("v1/meters?nearby", location.origin + location.pathname), { signal: AbortSignal.timeout(15000) });
  if (!response.ok) return;
  const { meters, notices, asked } = await response.json();
  byId("all-meters").replaceChildren(...[...meters.filter(troubled), ...meters.filter((meter) => !troubled(meter))].map(row));
  byId("all-notices").textContent = [...notices, meters.length ? `as of ${when(asked)}` : ""].filter(Boolean).join("; ");
  byId("all").hidden = meters.length + notices.length === 0;
}

export async function startTable() {
  if (!document.hidden || byId("all").hidden) await refresh().catch(() => {}); // the banner tells of a hub that does not answer
  setTimeout(startTable, 15000);
}
