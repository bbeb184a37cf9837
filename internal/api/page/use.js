// The use of the hub's own meters by day, week, month or year, from its stored readings.
import { byId, classes, html } from "./dom.js";

const asked = { meter: "", by: "day", stat: "", back: 0 };
let page; // the hub's last answer
let chosen; // the name of the series in the chart
let picked; // the start of the span whose figure is shown
let timer;
let turn = 0; // only the latest question's answer is shown

// Built from the origin, because fetch refuses an address with a password in it.
const address = (more) => new URL(`v1/use?${new URLSearchParams({ ...asked, ...more })}`, location.origin + location.pathname);

async function ask(change = {}) {
  Object.assign(asked, change);
  const mine = ++turn;
  clearTimeout(timer);
  let pause = 5000;
  try {
    const response = await fetch(address(), { signal: AbortSignal.timeout(15000) });
    if (!response.ok) throw new Error(`status ${response.status}`);
    const answer = await response.json();
    if (mine !== turn) return;
    page = answer;
    pause = page.counting ? 1000 : page.meters.length ? 60000 : pause;
    show();
  } catch (error) {
    byId("use-notices").replaceChildren(html("small", {}, `These figures could not be brought up to date (${error.message}).`));
  }
  const again = () => (document.hidden ? (timer = setTimeout(again, 3000)) : ask());
  if (mine === turn) timer = setTimeout(again, pause);
}

function label(start) {
  const parts = { year: "numeric", month: asked.by === "year" ? undefined : "short", timeZone: "UTC" };
  if (asked.by === "day" || asked.by === "week") parts.day = "numeric";
  return new Date(start).toLocaleDateString("en-GB", parts);
}

function offer(id, names, value) {
  const select = byId(id);
  if (select !== document.activeElement) select.replaceChildren(...names.map((name) => html("option", { value: name }, name)));
  select.value = value;
  select.disabled = names.length < 2;
}

function show() {
  const notices = page.counting ? ["Still counting the stored readings: these figures are not whole yet.", ...page.notices] : page.notices;
  byId("use-notices").replaceChildren(...notices.map((notice) => html("small", {}, notice)));
  byId("use").hidden = page.series.length + notices.length === 0;
  byId("use-figures").hidden = page.series.length === 0;
  if (page.series.length === 0) return;

  const series = page.series.find((s) => s.name === chosen) ?? page.series.reduce((a, b) => (Number(b.total) > Number(a.total) ? b : a));
  offer("use-meter", page.meters, page.meter);
  offer("use-series", page.series.map((s) => s.name), series.name);
  byId("use-stat").value = series.stat;
  byId("use-stat").hidden = series.known;
  for (const button of byId("use-by").children) button.setAttribute("aria-pressed", button.value === asked.by);
  byId("use-earlier").disabled = !page.earlier;
  byId("use-later").disabled = asked.back === 0;
  byId("use-download").href = address({ meter: page.meter, format: "csv" });
  byId("use-download").hidden = page.counting;
  showChart(series);

  const row = (cell, texts) => html("tr", {}, ...texts.map((text) => html(cell, {}, text || "–")));
  byId("use-table").replaceChildren(row("th", ["From", ...page.series.map((s) => s.name)]),
    ...page.starts.map((start, i) => row("td", [start, ...page.series.map((s) => s.values[i])])).reverse());
}

function showChart({ values, total, stat }) {
  const last = values.findLastIndex((value) => value !== "");
  const at = page.starts.includes(picked) ? page.starts.indexOf(picked) : last < 0 ? values.length - 1 : last;
  const high = Math.max(0, ...values.map(Number)), low = Math.min(0, ...values.map(Number));
  const share = (n) => `${(100 * n) / (high - low || 1)}%`;
  byId("use-bars").replaceChildren(...values.map((value, i) => {
    const words = `${label(page.starts[i])}: ${value || "no readings"}`, bar = html("i", {});
    Object.assign(bar.style, { height: share(Math.abs(value)), bottom: share(Math.min(0, value) - low) });
    const button = html("button", { class: classes({ picked: i === at, empty: value === "" }), title: words, "aria-label": words }, bar);
    button.onclick = () => {
      picked = page.starts[i];
      show();
      byId("use-bars").children[i].focus();
    };
    return button;
  }));
  const texts = {
    value: values[at] || "–",
    when: `${{ day: "on", week: "in the week from" }[asked.by] ?? "in"} ${label(page.starts[at])} (${page.zone})`,
    high: String(+high.toPrecision(4)),
    low: String(+low.toPrecision(4)),
    first: label(page.starts[0]),
    last: values.length > 1 ? label(page.starts.at(-1)) : "",
    total: `${stat === "mean" ? "Mean" : "Total"} of what is shown: ${total || "–"}`,
  };
  for (const [id, text] of Object.entries(texts)) byId(`use-${id}`).textContent = text;
}

export function startUse() {
  for (const button of byId("use-by").children) {
    button.onclick = () => {
      picked = undefined;
      ask({ by: button.value, back: 0 });
    };
  }
  byId("use-meter").onchange = ({ target }) => ask({ meter: target.value, stat: "", back: 0 });
  byId("use-stat").onchange = ({ target }) => ask({ stat: target.value });
  byId("use-series").onchange = ({ target }) => {
    chosen = target.value;
    show();
  };
  byId("use-earlier").onclick = ({ target }) => {
    target.disabled = true; // until the answer says that there is more
    ask({ back: asked.back + 1 });
  };
  byId("use-later").onclick = () => ask({ back: Math.max(0, asked.back - 1) });
  ask();
}
