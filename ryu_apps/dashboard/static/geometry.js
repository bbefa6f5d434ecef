// Points and segments in the plane.

export const along = (p, q, share) => ({ x: p.x + (q.x - p.x) * share, y: p.y + (q.y - p.y) * share });

export const distance = (p, q) => Math.hypot(p.x - q.x, p.y - q.y);

export function distanceToSegment(point, [p, q]) {
  const share = ((point.x - p.x) * (q.x - p.x) + (point.y - p.y) * (q.y - p.y)) / (distance(p, q) ** 2 || 1);
  return distance(point, along(p, q, Math.min(1, Math.max(0, share))));
}

export const distanceToBox = ({ x, y }, { left, right, top, bottom }) =>
  Math.hypot(Math.max(0, left - x, x - right), Math.max(0, top - y, y - bottom));

/**
 * The point of a segment nearest its middle that has `room` from all the others, or else has the most.
 * It keeps twice that from the ends, where the switches are drawn.
 */
export function clearPoint([p, q], others, room) {
  let best = { clearance: -1 };
  for (const share of [0.5, 0.42, 0.58, 0.34, 0.66, 0.26, 0.74]) {
    const point = along(p, q, share);
    if (share !== 0.5 && Math.min(distance(point, p), distance(point, q)) < 2 * room) continue;
    const clearance = others.reduce((least, other) => Math.min(least, distanceToSegment(point, other)), room);
    if (clearance === room) return point;
    if (clearance > best.clearance) best = { point, clearance };
  }
  return best.point;
}
