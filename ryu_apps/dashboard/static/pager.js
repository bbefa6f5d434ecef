// A page of requests that is kept current, with the buttons that turn it.

import { listRequests } from "./api.js";
import { button, byId, render } from "./dom.js";
import { number } from "./format.js";
import { keepFresh } from "./known.js";

const PAGE = 10;

/** Keep a page of requests drawn, with the pager in `id`. Gives a way back to the first page. */
export function pagedRequests(id, leastMs, query, draw) {
  let offset = 0;
  const turnTo = (first) => {
    offset = Math.max(0, first);
    hurry();
  };
  const hurry = keepFresh(leastMs, async () => {
    const ask = () => ({ ...query(), offset, limit: PAGE });
    const asked = ask();
    const { requests, total, next_offset } = await listRequests(asked);
    if (JSON.stringify(asked) !== JSON.stringify(ask())) return;
    if (offset && !requests.length) return turnTo(Math.floor((total - 1) / PAGE) * PAGE);
    const turn = (label, text, by, can) => button(label, text, () => turnTo(offset + by),
      { "aria-label": label, disabled: can ? undefined : "" });
    render(byId(id), total > 0 && `${number(offset + 1)}–${number(offset + requests.length)} of ${number(total)}`,
      total > PAGE && [turn("Previous page", "‹", -PAGE, offset), turn("Next page", "›", PAGE, next_offset)]);
    draw(requests);
  });
  return () => turnTo(0);
}
