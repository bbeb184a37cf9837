// The drawing of the mesh, and the table of holders beside it.
import { byId, classes, html, svg } from "./dom.js";
import { layout } from "./layout.js";

let chosenId; // the hub whose holders are marked
let placed = { shape: "" };

export function showMesh(status) {
  const hubs = [...(status.hubs ?? [])].sort((a, b) => a.name.localeCompare(b.name, "en", { numeric: true }));
  if (hubs.length === 0) return;
  const index = new Map(hubs.map((hub, i) => [hub.id, i]));
  const links = (status.links ?? []).filter((link) => index.has(link.a) && index.has(link.b));
  const chosen = hubs[index.get(chosenId) ?? index.get(status.id) ?? 0];
  const view = {
    hubs, index, links, chosen,
    self: status.id,
    holders: new Set(chosen.holders ?? []),
    choose(hub) {
      chosenId = hub.id;
      showMesh(status);
    },
  };
  draw(view);
  byId("holders").replaceChildren(...hubs.map((hub) => row(view, hub)));
  byId("chosen").textContent = chosen.id === status.id ? `${chosen.name} (this hub)` : chosen.name;
}

function place({ hubs, index, links }) {
  const edges = links.map((link) => [index.get(link.a), index.get(link.b)].sort()).sort();
  const upright = innerWidth < 520; // lying down on a phone, the names would be too small to read
  const shape = JSON.stringify([hubs.length, edges, upright]);
  if (shape === placed.shape) return placed;

  const at = layout(hubs.length, edges).map((p) => (upright ? { x: p.y, y: p.x } : p));
  const width = (upright ? 400 : 640) * Math.max(1, Math.sqrt(hubs.length / 40)), height = width * (upright ? 1.25 : 0.53);
  const margin = { x: 76, y: 44 }; // for the names
  const extent = (axis) => {
    const low = Math.min(...at.map((p) => p[axis])), high = Math.max(...at.map((p) => p[axis]));
    return { middle: (low + high) / 2, size: high - low || 1e-9 };
  };
  const x = extent("x"), y = extent("y");
  const roomX = (width - 2 * margin.x) / x.size, roomY = (height - 2 * margin.y) / y.size;
  // Either axis may stretch somewhat beyond the other, to use the card.
  const scaleX = Math.min(roomX, 1.6 * roomY, 260), scaleY = Math.min(roomY, 1.6 * roomX, 260);
  const points = at.map((p) => ({ x: width / 2 + (p.x - x.middle) * scaleX, y: height / 2 + (p.y - y.middle) * scaleY }));
  return (placed = { shape, width, height, points });
}

function draw(view) {
  const { width, height, points } = place(view);
  const lines = view.links.map((link) => {
    const a = view.index.get(link.a), b = view.index.get(link.b);
    const down = !link.up || view.hubs[a].lost || view.hubs[b].lost;
    const holds = (from, to) => from === view.chosen.id && view.holders.has(to);
    const parity = !down && (holds(link.a, link.b) || holds(link.b, link.a));
    return svg("line", { class: classes({ link: true, down, parity }), x1: points[a].x, y1: points[a].y, x2: points[b].x, y2: points[b].y });
  });
  const hubs = view.hubs.map((hub, i) => {
    const kinds = { hub: true, lost: hub.lost, self: hub.id === view.self, chosen: hub === view.chosen, holder: view.holders.has(hub.id) };
    const letters = [...hub.name];
    const named = view.hubs.length <= 40 || kinds.self || kinds.chosen; // in a crowd, the rest are named when pointed at
    const node = svg("g", { class: classes(kinds), transform: `translate(${points[i].x} ${points[i].y})` },
      svg("title", {}, `${hub.name}: ${state(view, hub)}\n${hub.id}`),
      svg("circle", { r: 12 }),
      hub.lost ? svg("path", { d: "M-5-5 5 5M5-5-5 5" }) : "",
      svg("text", { class: named ? "" : "quiet", y: points[i].y < height / 2 ? -18 : 28 }, letters.length > 14 ? letters.slice(0, 13).join("") + "…" : hub.name));
    node.onclick = () => view.choose(hub);
    return node;
  });
  byId("mesh").setAttribute("viewBox", `0 0 ${width} ${height}`);
  byId("mesh").style.fontSize = `${14 * Math.max(1, Math.sqrt(view.hubs.length / 40))}px`; // as the drawing shrinks
  byId("mesh").replaceChildren(...lines, ...hubs);
}

function state(view, hub) {
  if (hub.lost) return hub.healed ? "lost, readings adopted" : "lost";
  return hub.id === view.self ? "this hub" : "up";
}

function row(view, hub) {
  const names = (hub.holders ?? []).map((id) => view.index.get(id) ?? -1).sort((a, b) => a - b).map((i) => {
    const holder = view.hubs[i] ?? { name: "an unknown hub" };
    return holder.lost ? `${holder.name} (lost)` : holder.name;
  });
  const node = html("tr", { class: classes({ lost: hub.lost, chosen: hub === view.chosen }) },
    html("td", { title: hub.id }, hub.name), html("td", {}, state(view, hub)), html("td", {}, hub.other_cell ? "in another cell" : names.join(", ") || "–"));
  node.onclick = () => view.choose(hub);
  return node;
}
