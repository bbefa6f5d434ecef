// Where to draw each switch. The same network always gives the same picture.

const GAP = 74; // between switches
const CLEARANCE = 34; // between a switch and a link that passes it

/** `points` by switch name, in a box of `width` by `height` that grows with the network. */
export function layout(switches, links) {
  const n = switches.length;
  if (!n) return { points: new Map(), width: 560, height: 320 };
  const scale = Math.max(0.6, Math.sqrt(n / 37));
  const [width, height] = [940 * scale, 540 * scale];
  const index = new Map(switches.map(({ name }, i) => [name, i]));
  const edges = links.map(({ a, b }) => [index.get(a), index.get(b)]);
  const neighbours = switches.map(() => []);
  for (const [a, b] of edges) {
    neighbours[a].push(b);
    neighbours[b].push(a);
  }
  // A round is quadratic, so a large network gets fewer.
  const rounds = Math.min(150, Math.ceil(5e6 / (n * (n + edges.length))));
  const points = switches.some((s) => s.position)
    ? fromPositions(switches, neighbours)
    : fromHops(neighbours, rounds);
  spread(points, "x", width);
  spread(points, "y", height);
  for (let round = 0; round < rounds; round++) relax(points, edges, width, height);
  return { points: new Map(switches.map(({ name }, i) => [name, points[i]])), width, height };
}

const mean = (values) => values.reduce((sum, value) => sum + value, 0) / values.length;

/** North is up. A switch with no position goes amid its neighbours that have one. */
function fromPositions(switches, neighbours) {
  const known = switches.map((s) => s.position).filter(Boolean);
  return switches.map(({ position }, i) => {
    const near = position ? [position] : neighbours[i].map((j) => switches[j].position).filter(Boolean);
    const around = near.length ? near : known;
    return { x: mean(around.map(([x]) => x)), y: -mean(around.map(([, y]) => y)) };
  });
}

/** Stress majorisation: distances on the page approach distances in hops. */
function fromHops(neighbours, rounds) {
  const n = neighbours.length;
  const hops = neighbours.map((_, start) => {
    const found = new Map([[start, 0]]);
    for (const [i, distance] of found) {
      for (const j of neighbours[i]) if (!found.has(j)) found.set(j, distance + 1);
    }
    return found;
  });
  // Starting from the hops to four far-apart switches leaves few twists to undo.
  const apart = (i, j) => hops[i].get(j) ?? Math.sqrt(n);
  const poles = [0];
  while (poles.length < 4) {
    const room = neighbours.map((_, i) => Math.min(...poles.map((pole) => apart(pole, i))));
    poles.push(room.indexOf(Math.max(...room)));
  }
  const points = neighbours.map((_, i) => ({
    x: apart(i, poles[0]) - apart(i, poles[1]) + Math.cos(i) / 100,
    y: apart(i, poles[2]) - apart(i, poles[3]) + Math.sin(i) / 100,
  }));
  for (let round = 0; n > 1 && round < rounds; round++) {
    points.forEach((p, i) => {
      let [x, y, total] = [0, 0, 0];
      points.forEach((q, j) => {
        if (i === j) return;
        const ideal = apart(i, j);
        const stretch = ideal / (Math.hypot(p.x - q.x, p.y - q.y) || 1);
        x += (q.x + (p.x - q.x) * stretch) / ideal ** 2;
        y += (q.y + (p.y - q.y) * stretch) / ideal ** 2;
        total += 1 / ideal ** 2;
      });
      Object.assign(p, { x: x / total, y: y / total });
    });
  }
  return points;
}

/** Fill an axis, half by value and half by rank, which opens up crowded regions. */
function spread(points, axis, size) {
  const values = [...new Set(points.map((p) => p[axis]))].sort((a, b) => a - b);
  const range = values.at(-1) - values[0];
  const byRank = points.length > 12 ? 0.5 : 0;
  for (const p of points) {
    const [share, rank] = [(p[axis] - values[0]) / range, values.indexOf(p[axis]) / (values.length - 1)];
    p[axis] = size * (range ? (1 - byRank) * share + byRank * rank : 0.5);
  }
}

/** Push switches off each other, and off links that are not theirs. */
function relax(points, edges, width, height) {
  points.forEach((p, i) => {
    points.forEach((q, j) => i !== j && repel(p, q, GAP, i));
    for (const [a, b] of edges) {
      if (a === i || b === i) continue;
      const [from, dx, dy] = [points[a], points[b].x - points[a].x, points[b].y - points[a].y];
      const t = ((p.x - from.x) * dx + (p.y - from.y) * dy) / (dx * dx + dy * dy);
      if (t > 0 && t < 1) repel(p, { x: from.x + t * dx, y: from.y + t * dy }, CLEARANCE, i);
    }
    p.x = Math.min(width, Math.max(0, p.x));
    p.y = Math.min(height, Math.max(0, p.y));
  });
}

function repel(p, from, least, tieAngle) {
  const [dx, dy] = [p.x - from.x, p.y - from.y];
  const distance = Math.sqrt(dx * dx + dy * dy);
  if (distance >= least) return;
  const angle = distance > 1e-6 ? Math.atan2(dy, dx) : tieAngle;
  p.x += (Math.cos(angle) * (least - distance)) / 3;
  p.y += (Math.sin(angle) * (least - distance)) / 3;
}
