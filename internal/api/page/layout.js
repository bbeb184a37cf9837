// layout places n hubs so that distance on the page follows hops in the mesh
// (stress majorisation). It uses no randomness, so the picture holds still.
export function layout(n, edges) {
  const hops = allHops(n, edges);
  const at = start(n, hops);
  const rounds = Math.max(10, Math.min(300, Math.floor(2e7 / (n * n))));
  for (let round = 0; round < rounds && n > 1; round++) {
    at.forEach((p, i) => {
      let x = 0, y = 0, weights = 0;
      at.forEach((q, j) => {
        if (i === j) return;
        const weight = 1 / hops[i][j] ** 2;
        const stretch = hops[i][j] / (Math.hypot(p.x - q.x, p.y - q.y) || 1);
        x += weight * (q.x + stretch * (p.x - q.x));
        y += weight * (q.y + stretch * (p.y - q.y));
        weights += weight;
      });
      p.x = x / weights;
      p.y = y / weights;
    });
  }
  return levelled(at);
}

// allHops puts hubs that no path joins one hop beyond the farthest that one does.
function allHops(n, edges) {
  const near = Array.from({ length: n }, () => []);
  for (const [a, b] of edges) {
    near[a].push(b);
    near[b].push(a);
  }
  let farthest = 0;
  const hops = near.map((_, from) => {
    const row = new Array(n).fill(-1);
    row[from] = 0;
    const queue = [from];
    for (const i of queue) {
      farthest = Math.max(farthest, row[i]);
      for (const j of near[i]) {
        if (row[j] < 0) {
          row[j] = row[i] + 1;
          queue.push(j);
        }
      }
    }
    return row;
  });
  return hops.map((row) => row.map((h) => (h < 0 ? farthest + 1 : h)));
}

// start spreads the hubs between two pairs of far ones, nudged so that no two coincide.
function start(n, hops) {
  const best = (score) => hops.reduce((top, _, i) => (score(i) > score(top) ? i : top), 0);
  const a = best((i) => hops[0][i]);
  const b = best((i) => hops[a][i]);
  const c = best((i) => Math.min(hops[a][i], hops[b][i]));
  const d = best((i) => hops[c][i] + Math.min(hops[a][i], hops[b][i]));
  return hops.map((row, i) => ({
    x: (row[b] - row[a]) / 2 + 0.3 * Math.cos((2 * Math.PI * i) / n),
    y: (row[c] - row[d]) / 4 + 0.3 * Math.sin((2 * Math.PI * i) / n),
  }));
}

// levelled turns the picture so that its long axis lies across the page.
function levelled(at) {
  const mean = (f) => at.reduce((sum, p) => sum + f(p), 0) / at.length;
  const cx = mean((p) => p.x), cy = mean((p) => p.y);
  const angle = Math.atan2(2 * mean((p) => (p.x - cx) * (p.y - cy)), mean((p) => (p.x - cx) ** 2 - (p.y - cy) ** 2)) / 2;
  const cos = Math.cos(angle), sin = Math.sin(angle);
  return at.map((p) => ({ x: p.x * cos + p.y * sin, y: p.y * cos - p.x * sin }));
}
