// A card for each of the hub's own meters: its latest reading and a plot.
import { byId, html, svg } from "./dom.js";

const plotted = new Map(); // meter to the name of the value that the visitor chose
const opened = new Set(); // meters whose list of values is open

const when = (time) => new Date(time).toLocaleString("sv-SE"); // local time, written as 2024-03-01 06:00:00

export function showMeters(meters) {
  if (document.activeElement?.matches("#meters select")) return; // a redraw would shut its list
  const cards = meters.map((meter) => card(meter, () => showMeters(meters)));
  if (cards.length === 0) {
    cards.push(html("div", { class: "card" }, html("h2", {}, "Meters"), "No recent readings from this hub's own meters."));
  }
  byId("meters").replaceChildren(...cards);
}

// telling picks the value worth a plot: one that rises and falls, unlike a register.
// Until one moves, a fraction is likelier to be the measurement than a valve's state is.
function telling(values) {
  const numbers = values.filter((value) => value.plot);
  const moves = (sign) => (value) => value.plot.some((p, i) => i > 0 && sign * (p[1] - value.plot[i - 1][1]) > 0);
  return numbers.find(moves(-1)) ?? numbers.find(moves(1)) ?? numbers.find((value) => value.text.includes(".")) ?? numbers[0] ?? values[0];
}

function card(meter, redraw) {
  const shown = meter.values.find((value) => value.name === plotted.get(meter.meter)) ?? telling(meter.values);
  const choice = html("select", { "aria-label": "Value to show" }, ...meter.values.map((value) => html("option", { value: value.name }, value.name)));
  choice.value = shown.name;
  choice.onchange = () => {
    plotted.set(meter.meter, choice.value);
    choice.blur();
    redraw();
  };
  const rows = meter.values.map((value) => html("tr", {}, html("td", {}, value.name), html("td", {}, value.text || "–")));
  const all = html("details", {}, html("summary", {}, `All ${rows.length} values`), html("table", {}, ...rows));
  all.open = opened.has(meter.meter);
  all.ontoggle = () => (all.open ? opened.add(meter.meter) : opened.delete(meter.meter));
  const several = rows.length > 1;
  return html("div", { class: "card meter" },
    html("div", { class: "top" }, html("h2", {}, `Meter ${meter.meter}`), several ? choice : html("small", {}, shown.name)),
    html("b", {}, shown.text || "–"),
    html("small", {}, `at ${when(shown.time ?? meter.time)}, received ${when(meter.received)}`),
    shown.plot?.length > 1 ? plot(shown) : "",
    several ? all : "");
}

function plot({ name, plot: points }) {
  const values = points.map((p) => p[1]);
  const low = Math.min(...values), high = Math.max(...values);
  const first = points[0][0], last = points.at(-1)[0];
  const line = points.map(([time, value], i) => {
    const x = last > first ? (time - first) / (last - first) : i / (points.length - 1); // a meter's clock may stick
    const y = high > low ? (high - value) / (high - low) : 0.5;
    return `${(100 * x).toFixed(2)},${(100 * y).toFixed(2)}`;
  });
  const labels = (axis, ...texts) => html("div", { class: axis }, ...texts.map((text) => html("small", {}, text)));
  return html("div", { class: "plot" },
    labels("y", String(high), String(low)),
    svg("svg", { viewBox: "0 0 100 100", preserveAspectRatio: "none", role: "img", "aria-label": `${name}, from ${low} to ${high}` },
      svg("polyline", { points: line.join(" ") })),
    labels("x", when(first), when(last)));
}
