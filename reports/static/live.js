// Asks for the view twice a second, for ever. That is also how it reconnects.
"use strict";

const choices = new URLSearchParams(location.search);
let answeredAt = Date.now();

function show(state, old, tone = "bad") {
  Object.assign(document.getElementById("state"), { textContent: state, className: tone });
  Object.assign(document.getElementById("old"), { textContent: old ?? "", hidden: !old });
  document.body.classList.toggle("stale", Boolean(old));
}

async function refresh() {
  const asked = choices.toString();
  let view;
  try {
    view = await (await fetch(`view.json?${asked}&narrow=${innerWidth < 600}`, { signal: AbortSignal.timeout(4000) })).json();
  } catch {
    const seconds = Math.round((Date.now() - answeredAt) / 1000);
    return show("offline", `No answer from gridtick for ${seconds} s. These figures are old. Still trying.`);
  }
  answeredAt = Date.now();
  document.title = `${view.site}: ${view.state}`;
  document.getElementById("site").textContent = view.site;
  show(view.state, view.old, view.tone);
  if (asked === choices.toString() && !document.hidden) draw(view.sections);
}

document.addEventListener("change", ({ target }) => {
  choices.set(target.name, target.value);
  history.replaceState(null, "", `?${choices}`);
  refresh();
});

(async function keepUp() {
  try {
    await refresh();
  } finally {
    setTimeout(keepUp, 500);
  }
})();
