// Keys that work anywhere on the page, and the buttons that skip to its sections.

import { byId } from "./dom.js";
import { select } from "./selection.js";

for (const skip of byId("skip").children) skip.onclick = () => byId(skip.value).focus();

document.onkeydown = (event) => {
  if (event.target.closest("input, select, form, dialog") || event.ctrlKey || event.metaKey) return;
  if (event.key === "Escape") select(null);
  if (event.key === "/") {
    event.preventDefault();
    byId("find").focus();
  }
};
