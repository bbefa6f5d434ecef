// Light or dark: as the system prefers, unless the user has chosen the other.

import { byId } from "./dom.js";

const KEY = "sluice-theme";
const system = matchMedia("(prefers-color-scheme: dark)");
const preferred = () => (system.matches ? "dark" : "light");
const current = () => localStorage.getItem(KEY) ?? preferred();

function apply() {
  document.documentElement.dataset.theme = current();
  byId("theme").setAttribute("aria-pressed", current() === "dark");
}

byId("theme").onclick = () => {
  const next = current() === "dark" ? "light" : "dark";
  if (next === preferred()) localStorage.removeItem(KEY);
  else localStorage.setItem(KEY, next);
  apply();
};
system.onchange = apply;
apply();
