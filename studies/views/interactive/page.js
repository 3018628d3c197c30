// Fills the page from the JSON that `document.py` makes. A report holds that JSON, and `watch` asks its server for it.
"use strict";

const MILLISECONDS_BETWEEN_QUESTIONS = 1000;

// The sections that are on the page, by their titles.
let shownSections = new Map();

function tableElement({ caption, header, numeric, rows, leftOut }) {
  const row = (tag, cells) =>
    element("tr", {}, ...cells.map((text, column) => element(tag, { className: numeric[column] ? "number" : "" }, text)));
  const table = element("table", { className: header.length === 2 ? "pair" : "" });
  if (caption) table.append(element("caption", {}, caption));
  table.append(row("th", header), ...rows.map((cells) => row("td", cells)));
  const more = leftOut ? element("p", { className: "more" }, `and ${leftOut.toLocaleString("en")} more`) : "";
  return element("div", { className: "table" }, table, more);
}

function showTimeOnAllCharts(time) {
  for (const section of shownSections.values()) {
    for (const chart of section.charts) chart.showTime?.(time);
  }
}

class Section {
  constructor(title) {
    this.note = element("p");
    this.figures = element("div");
    this.rest = element("div");
    this.element = element("section", {}, element("h2", {}, title), this.note, this.figures, this.rest);
    this.charts = [];
  }

  update({ note, charts, tables, items }) {
    this.note.textContent = [note, ...charts.map((chart) => chart.note ?? "")].join(" ").trim();
    charts.forEach((chart, number) => {
      if (this.charts[number]) {
        this.charts[number].update(chart);
      } else {
        const place = this.figures.appendChild(element("figure"));
        this.charts[number] = new CHARTS[chart.kind](place, chart, showTimeOnAllCharts);
      }
    });
    const list = items.length ? element("ul", {}, ...items.map((item) => element("li", {}, item))) : "";
    this.rest.replaceChildren(...tables.map(tableElement), list);
  }
}

function showHeader({ name, kind, status, verdict, detail, facts }) {
  document.title = `${name}: ${status}`;
  document.querySelector("main").className = status;
  document.querySelector("h1").textContent = verdict;
  const statusElement = element("span", { className: "status" }, status);
  document.getElementById("about").replaceChildren(statusElement, ` · ${kind} of `, element("bdi", {}, name));
  document.getElementById("detail").textContent = detail;
  const fact = ([title, value]) => element("div", {}, element("dt", {}, title), element("dd", {}, value));
  document.querySelector("dl").replaceChildren(...facts.map(fact));
}

function show(content) {
  showHeader(content);
  const earlier = shownSections;
  shownSections = new Map(content.sections.map(({ title }) => [title, earlier.get(title) ?? new Section(title)]));
  // Moving a section would take the slider out of the user's hand, so that is done only when the sections change.
  if ([...shownSections.keys()].join() !== [...earlier.keys()].join()) {
    document.getElementById("sections").replaceChildren(...[...shownSections.values()].map((each) => each.element));
  }
  for (const section of content.sections) shownSections.get(section.title).update(section);
}

// Asks the server for news for as long as the page is open. The server answers 204 if there is none.
async function follow() {
  const notice = document.getElementById("notice");
  let version = "";
  let subject = null;
  for (;;) {
    try {
      const reply = document.hidden && version ? null : await fetch(`content?after=${version}`);
      if (reply?.status === 200) {
        // The charts of one run do not fit another that has taken its place in the folder.
        if (subject !== null && subject !== reply.headers.get("X-Subject")) location.reload();
        subject = reply.headers.get("X-Subject");
        version = reply.headers.get("X-Version");
        show(await reply.json());
      }
      notice.textContent = "";
    } catch (error) {
      notice.textContent = `This page is no longer kept up to date. Is saddlenet watch still running? (${error.message})`;
    }
    await new Promise((resolve) => setTimeout(resolve, MILLISECONDS_BETWEEN_QUESTIONS));
  }
}

const embedded = document.getElementById("content");
if (embedded) {
  show(JSON.parse(embedded.textContent));
} else {
  follow();
}
