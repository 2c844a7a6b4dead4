// Asks for the status and the charts again and again. Text from a record goes into textContent only.
"use strict";

const PAUSE_MS = 1000;
const PLOT_OPTIONS = { displaylogo: false, showSendToCloud: false };
const sections = new Map();
let version = "";
let isDragging = false;

const byId = (id) => document.getElementById(id);

function element(tag, text) {
  const made = document.createElement(tag);
  made.textContent = text ?? "";
  return made;
}

function showRows(id, rows) {
  const table = byId(id);
  const content = JSON.stringify(rows ?? []);
  // An unchanged table is left alone, so that its text can be selected.
  if (table.dataset.content === content) return;
  table.dataset.content = content;
  table.replaceChildren(...(rows ?? []).map(([name, value]) => {
    const row = element("tr");
    row.append(element("th", name), element("td", value));
    return row;
  }));
}

function showStatus(status) {
  document.title = byId("title").textContent = status.title;
  byId("state").textContent = byId("state").dataset.state = status.state;
  byId("simulated").hidden = !status.simulated;
  byId("progress").value = status.share ?? 0;
  byId("notice").textContent = "";
  for (const id of ["facts", "last_point", "voltages"]) showRows(id, status[id]);
}

function showSilence() {
  const isOpen = ["running", "waiting", "connecting"].includes(byId("state").textContent);
  if (isOpen) byId("state").textContent = byId("state").dataset.state = "unknown";
  if (byId("state").textContent === "unknown") {
    byId("notice").textContent = "nanotwin no longer answers, so this page is out of date. "
      + "`nanotwin list` tells the state of the run.";
  }
}

async function showCharts(charts) {
  // Drawing anew would cancel a zoom that is just being dragged.
  if (!charts.version || isDragging) return;
  byId("warnings").replaceChildren(...charts.warnings.map((warning) => element("li", warning)));
  for (const [key, section] of sections) {
    if (charts.figures.some((figure) => figure.key === key)) continue;
    Plotly.purge(section.lastChild);
    section.remove();
    sections.delete(key);
  }
  for (const { key } of charts.figures.filter((figure) => !sections.has(figure.key))) {
    const section = element("section");
    section.append(element("h2"), element("div"));
    section.lastChild.className = "plot";
    byId("charts").append(section);
    sections.set(key, section);
  }
  for (const figure of charts.figures) {
    const section = sections.get(figure.key);
    section.firstChild.textContent = figure.title;
    figure.layout.width = section.clientWidth;
    await Plotly.react(section.lastChild, figure.data, figure.layout, PLOT_OPTIONS);
  }
  version = charts.version;
}

async function follow(route, show, fail) {
  for (;;) {
    try {
      await show(await (await fetch(route())).json());
    } catch (error) {
      fail(error);
    }
    await new Promise((resume) => setTimeout(resume, PAUSE_MS));
  }
}

byId("charts").addEventListener("pointerdown", () => { isDragging = true; });
for (const name of ["pointerup", "pointercancel", "blur"]) {
  window.addEventListener(name, () => { isDragging = false; });
}
window.addEventListener("resize", () => {
  for (const section of sections.values()) {
    Plotly.relayout(section.lastChild, { width: section.clientWidth });
  }
});
follow(() => "status", showStatus, showSilence);
follow(() => `charts?have=${version}`, showCharts, console.warn);
