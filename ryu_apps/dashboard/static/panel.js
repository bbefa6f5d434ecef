// The panel of whatever is selected, and its route on the map.

import { Failure } from "./api.js";
import { followSelection } from "./cursor.js";
import { byId, hint, html, render } from "./dom.js";
import { keepFresh } from "./known.js";
import { LinkPanel } from "./link.js";
import { drawMap } from "./map.js";
import { clearNotice } from "./notice.js";
import { HostPanel, ServerPanel, SwitchPanel } from "./parts.js";
import { RequestPanel } from "./request.js";
import { select, selected, selectedHash, titleOf } from "./selection.js";

const PANELS = { request: RequestPanel, switch: SwitchPanel, link: LinkPanel, server: ServerPanel, host: HostPanel };
const section = byId("selection");
let [panel, preview] = [null, null];

const drawRoute = () => drawMap({ route: preview ?? panel?.route });

/** Draw a dry run's route in place of the selection's, or with null no longer. */
export function showPreview(view) {
  preview = view;
  drawRoute();
}

/** On a narrow screen the panel is a sheet over the page's foot, and must not hide the map that it came from. */
function bringIntoView() {
  section.scrollTop = 0;
  if (getComputedStyle(section).position !== "fixed") byId("selection-title").scrollIntoView({ block: "nearest" });
  else if (document.activeElement === byId("map")) byId("network").scrollIntoView({ block: "start" });
}

function showSelection() {
  const subject = selected();
  const hadFocus = section.contains(document.activeElement);
  panel = subject && new PANELS[subject[0]](subject);
  section.hidden = !panel;
  render(byId("selection-title"), subject && titleOf(...subject));
  render(byId("detail"), hint("Reading…"));
  clearNotice();
  if (hadFocus) (panel ? section : byId("map")).focus({ preventScroll: true });
  showPreview(null);
  followSelection();
  if (panel) bringIntoView();
  hurry();
}

const hurry = keepFresh(1000, async () => {
  const shown = panel;
  if (!shown) return;
  const content = await shown.load().then(() => shown.draw(), (failure) => {
    if (!(failure instanceof Failure)) throw failure;
    shown.route = null;
    return hint(failure.message);
  });
  if (shown !== panel) return;
  render(byId("detail"), html("div", { "data-key": selectedHash() }, content));
  drawRoute();
});

onhashchange = showSelection;
document.onclick = ({ target, ctrlKey, metaKey, shiftKey }) => {
  const link = target.closest("a[href^='#']");
  if (!link || ctrlKey || metaKey || shiftKey) return;
  target.closest("dialog")?.close(); // it would hide the panel
  section.hidden = false;
  section.focus({ preventScroll: true });
  bringIntoView();
};
byId("deselect").onclick = () => select(null);
showSelection();
