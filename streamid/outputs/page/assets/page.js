// Draws the figures. On a daemon's page it also keeps all up to date, where the reader has left it.
"use strict";

const OPTIONS = {
  displaylogo: false,
  responsive: true,
  typesetMath: false,
  modeBarButtons: [["zoom2d", "pan2d", "resetScale2d", "toImage"]],
};
const PATIENCE_MS = 20000;
const chooser = document.getElementById("line");
let lineHistory = null;
let drawnVersion = null;

function plot(id, data, layout) {
  const place = document.getElementById(id);
  // Plotly's own height is relative once it redraws, and would collapse.
  place.style.height = `${layout.height}px`;
  place.style.minWidth = `${layout.meta?.least_width ?? 0}px`;
  place.hidden = false;
  return Plotly.react(place, data, layout, OPTIONS);
}

async function draw(given) {
  for (const [id, figure] of Object.entries(given.figures)) {
    await plot(id, figure.data, figure.layout);
  }
  for (const place of document.querySelectorAll("#calibration, #profile")) place.hidden = !given.figures[place.id];
  if (given.history) {
    const chosen = lineHistory?.lines[chooser.selectedIndex]?.name;
    lineHistory = given.history;
    chooser.replaceChildren(...lineHistory.lines.map((line) => new Option(line.name)));
    chooser.selectedIndex = Math.max(lineHistory.lines.findIndex((line) => line.name === chosen), 0);
    await drawHistory();
  }
  document.body.dataset.drawn = "true";
}

async function drawHistory() {
  const line = lineHistory.lines[chooser.selectedIndex];
  if (!line) return;
  const { data, layout } = structuredClone(lineHistory.figure);
  data.forEach((trace, k) => {
    trace.y = line.values[k];
    trace.error_y.array = line.values[k + 2];
  });
  await plot("history", data, { ...layout, uirevision: line.name });
}

async function get(address) {
  const response = await fetch(address, { cache: "no-store", signal: AbortSignal.timeout(PATIENCE_MS) });
  if (!response.ok) throw new Error(response.statusText);
  return response;
}

function replaceParts(fresh) {
  document.title = fresh.title;
  for (const part of document.querySelectorAll(".live")) {
    const next = fresh.getElementById(part.id);
    if (part.innerHTML === next.innerHTML) continue;
    const offsets = [...part.querySelectorAll(".scroll")].map((box) => [box.scrollLeft, box.scrollTop]);
    part.replaceChildren(...next.childNodes);
    part.querySelectorAll(".scroll").forEach((box, k) => box.scrollTo(...(offsets[k] ?? [0, 0])));
  }
}

async function refresh(fresh) {
  try {
    if (!fresh) {
      fresh = new DOMParser().parseFromString(await (await get(location.href)).text(), "text/html");
      if (fresh.body.dataset.estimated !== document.body.dataset.estimated) return location.reload();
      replaceParts(fresh);
    }
    if (fresh.body.dataset.version !== drawnVersion) {
      if (chooser) await draw(await (await get("page/figures.json")).json());
      drawnVersion = fresh.body.dataset.version;
    }
    document.getElementById("lost").hidden = true;
  } catch (error) {
    console.warn(error);
    document.getElementById("lost").hidden = false;
  }
  setTimeout(refresh, 1000 * document.body.dataset.refresh);
}

chooser?.addEventListener("change", drawHistory);
if (document.body.dataset.refresh) refresh(document);
else draw(JSON.parse(document.getElementById("figures").textContent));
