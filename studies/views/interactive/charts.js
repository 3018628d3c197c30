// Draws the three kinds of chart with BokehJS. Each is made once, and `update` then gives it new data, so that the
// user's zoom outlasts the news from a run. The Python files beside this one make the data.
"use strict";

const GREY = "#6b7480";
const RED = "#c4372c";
const BLUES = ["#eef4fa", "#d3e3f2", "#b3d1e9", "#91bddf", "#6fa8d6", "#508dc2", "#3572a8", "#1f568c", "#0b3c6f"];
const VIRIDIS = ["#440154", "#472d7b", "#3b528b", "#2c728e", "#21918c", "#28ae80", "#5ec962", "#addc30", "#fde725"];
const MOST_IN_A_LEGEND = 14;
const MOST_NAMED_AGENTS = 40;
const MILLISECONDS_PER_FRAME = 60;

// Makes an element. Its children may be strings, which always become text.
function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

// JSON has null in the place of NaN.
const withNaN = (values) => values.map((value) => value ?? NaN);
const shortNumber = (value) => (Number.isFinite(value) ? String(Number(value.toPrecision(6))) : "–");
// BokehJS would take a label such as $$x$$ for TeX.
const literal = (text) => new (Bokeh.require("models/text/plain_text").PlainText)({ text });
const dataSource = (name) => new Bokeh.ColumnDataSource({ name, data: {} });
const paddedBy = (share) => new Bokeh.DataRange1d({ range_padding: share });
const field = (name) => ({ field: name });

function newFigure(options) {
  const tools = "box_zoom,pan,wheel_zoom,reset,save";
  const figure = Bokeh.Plotting.figure({ sizing_mode: "stretch_width", height: 320, tools, ...options });
  figure.toolbar.logo = null;
  figure.toolbar.active_drag = figure.toolbar.tools[0];
  for (const axis of [...figure.xaxes, ...figure.yaxes]) axis.axis_label_text_font_style = "normal";
  figure.on_event("doubletap", () => figure.reset.emit());
  return figure;
}

function addHover(figure, renderers, tooltips, options = {}) {
  figure.add_tools(new Bokeh.HoverTool({ renderers, tooltips, limit: 3, visible: false, ...options }));
}

function addColourBar(figure, mapper) {
  const bar = new Bokeh.ColorBar({ color_mapper: mapper, width: 12, title_text_font_style: "normal" });
  figure.add_layout(bar, "right");
  return bar;
}

// Gives a source some columns, from a list of objects that each have those keys.
function fill(source, keys, rows) {
  const cell = (value) => (Array.isArray(value) ? withNaN(value) : value);
  source.data = Object.fromEntries(keys.map((key) => [key, rows.map((row) => cell(row[key]))]));
}

// Curves over time, perhaps with shaded bands. A vertical line marks the time that the network shows.
class CurvesChart {
  constructor(place, chart) {
    this.lines = dataSource("lines");
    this.bands = dataSource("bands");
    this.legend = element("div", { className: "legend" });
    this.update(chart);
    const figure = newFigure({ y_axis_type: chart.log ? "log" : "linear", x_range: paddedBy(0) });
    figure.xaxes[0].axis_label = "time";
    figure.yaxes[0].axis_label = literal(chart.yLabel);
    const shapes = { xs: field("x"), ys: field("y") };
    figure.patches({ ...shapes, source: this.bands, fill_color: field("colour"), fill_alpha: 0.14, line_color: null });
    const looks = { line_color: field("colour"), line_width: field("width"), line_dash: field("style") };
    const lines = figure.multi_line({ ...shapes, ...looks, source: this.lines });
    const tooltips = [["name", "@name"], ["time", "$snap_x{%.6g}"], ["value", "$snap_y{%.6g}"]];
    const formatters = new Map([["$snap_x", "printf"], ["$snap_y", "printf"]]);
    addHover(figure, [lines], tooltips, { line_policy: "nearest", formatters });
    this.cursor = new Bokeh.Span({ dimension: "height", location: 0, line_color: GREY, visible: false });
    figure.add_layout(this.cursor);
    const canvas = element("div");
    place.append(canvas, this.legend);
    Bokeh.Plotting.show(figure, canvas);
  }

  update(chart) {
    fill(this.lines, ["name", "x", "y", "colour", "width", "style"], chart.lines);
    fill(this.bands, ["x", "y", "colour"], chart.bands);
    const byName = [...new Map(chart.lines.map((line) => [line.name, line])).values()];
    this.legend.replaceChildren(...(byName.length <= MOST_IN_A_LEGEND ? byName.map(CurvesChart.legendEntry) : []));
  }

  static legendEntry(line) {
    const sample = element("i");
    sample.style.borderTop = `${Math.max(line.width, 2)}px ${line.style} ${line.colour}`;
    return element("span", {}, sample, element("bdi", {}, line.name));
  }

  // `time` is null while the network shows its last frame.
  showTime(time) {
    this.cursor.setv({ location: time ?? 0, visible: time !== null });
  }
}

// The network at one time, which a slider chooses. `onTime` is called with that time, or with null at the last frame.
class NetworkChart {
  constructor(place, chart, onTime) {
    this.onTime = onTime;
    this.agents = dataSource("agents");
    this.links = dataSource("links");
    this.mapper = new Bokeh.LinearColorMapper({ palette: BLUES, nan_color: "white" });
    this.slider = element("input", { type: "range", min: 0, max: 0, ariaLabel: "time", oninput: () => this.show() });
    this.button = element("button", { onclick: () => this.playOrPause() }, "Play");
    this.choice = element("select", { ariaLabel: "colour", onchange: () => this.show() });
    this.clock = element("output");
    this.player = null;

    const figure = newFigure({ height: 480, x_range: paddedBy(0.2), y_range: paddedBy(0.2) });
    figure.grid.visible = false;
    figure.axis.visible = false;
    this.bar = addColourBar(figure, this.mapper);
    this.update(chart);
    figure.segment({ x0: field("x0"), y0: field("y0"), x1: field("x1"), y1: field("y1"), source: this.links, color: "#c3c9d0" });
    const at = { x: field("x"), y: field("y"), source: this.agents };
    const fill_color = { field: "value", transform: this.mapper };
    const looks = { marker: field("marker"), size: field("size"), fill_color, line_color: GREY, line_width: 0.6 };
    addHover(figure, [figure.scatter({ ...at, ...looks })], [["name", "@name"], ["value", "@text"]]);
    if (chart.names.length <= MOST_NAMED_AGENTS) {
      const font = { text_font_size: "11px", text_align: "center", text_baseline: "top", text_color: "#22272e" };
      figure.text({ ...at, text: field("name"), y_offset: 13, ...font });
    }
    const canvas = element("div");
    place.append(element("div", { className: "controls" }, this.button, this.slider, this.clock, this.choice), canvas);
    Bokeh.Plotting.show(figure, canvas);
  }

  update(chart) {
    // A slider at its end follows the run. Otherwise it stays at the time that the user chose.
    const chosenTime = this.isAtTheEnd() ? Infinity : this.chart.times[this.slider.value];
    this.chart = chart;
    this.slider.max = chart.times.length - 1;
    this.slider.value = chart.times.findLastIndex((time) => time <= chosenTime);
    const names = chart.colourings.map((colouring) => colouring.name);
    if (names.join() !== [...this.choice.options].map((option) => option.value).join()) {
      this.choice.replaceChildren(...names.map((name) => element("option", {}, name)));
    }
    const end = (axis, side) => chart.links.map((link) => chart[axis][link[side]]);
    this.links.data = { x0: end("x", 0), y0: end("y", 0), x1: end("x", 1), y1: end("y", 1) };
    this.show();
  }

  isAtTheEnd() {
    return this.slider.value === this.slider.max;
  }

  show() {
    const { names, nodes, x, y, times, colourings } = this.chart;
    const colouring = colourings[this.choice.selectedIndex];
    const value = withNaN(colouring.frames[this.slider.value]);
    const size = Math.max(5, Math.min(22, 110 / Math.sqrt(names.length)));
    this.mapper.setv({ low: colouring.low, high: colouring.high, palette: colouring.signed ? VIRIDIS : BLUES });
    this.bar.title = colouring.name;
    this.agents.data = {
      name: names,
      x,
      y,
      value,
      text: value.map(shortNumber),
      marker: names.map((_, agent) => (agent < nodes ? "circle" : "square")),
      size: names.map((_, agent) => (agent < nodes ? size : 0.6 * size)),
    };
    const time = times[this.slider.value];
    this.clock.textContent = `t = ${shortNumber(time)}`;
    this.onTime(this.isAtTheEnd() ? null : time);
  }

  playOrPause() {
    if (this.player) {
      clearInterval(this.player);
      this.player = null;
    } else {
      if (this.isAtTheEnd()) this.slider.value = 0;
      this.player = setInterval(() => this.showTheNextFrame(), MILLISECONDS_PER_FRAME);
    }
    this.button.textContent = this.player ? "Pause" : "Play";
  }

  showTheNextFrame() {
    this.slider.stepUp();
    this.show();
    if (this.isAtTheEnd()) this.playOrPause();
  }
}

// The runs of a sweep. With one axis a run's value is its height, and with two it is its colour.
class PointsChart {
  constructor(place, chart) {
    this.valued = dataSource("runs with a value");
    this.crosses = dataSource("runs without a value");
    this.mapper = new Bokeh.LinearColorMapper({ palette: VIRIDIS });
    this.update(chart);
    const [across, up] = chart.axes;
    const ranges = { x_range: PointsChart.rangeOf(across), ...(up && { y_range: PointsChart.rangeOf(up) }) };
    const figure = newFigure({ height: 420, ...ranges });
    PointsChart.label(figure.xaxes[0], across);
    PointsChart.label(figure.yaxes[0], up ?? { label: chart.yardstick });
    if (up) addColourBar(figure, this.mapper).title = chart.yardstick;
    const at = { x: field("x"), y: field("y"), size: field("size") };
    const color = up ? { field: "value", transform: this.mapper } : "#1f77b4";
    const renderers = [
      figure.scatter({ ...at, source: this.valued, marker: up ? "square" : "circle", color }),
      figure.scatter({ ...at, source: this.crosses, marker: "x", color: field("colour"), line_width: 1.5 }),
    ];
    addHover(figure, renderers, [["run", "@name"], ["status", "@status"], [chart.yardstick, "@text"]]);
    Bokeh.Plotting.show(figure, place);
  }

  // An axis spans all the values of its key from the start, so that the points stay in place as the sweep goes on.
  static rangeOf({ range: [low, high], ticks }) {
    const margin = ticks ? 0.5 : 0.06 * (high - low) || 1;
    return [low - margin, high + margin];
  }

  static label(axis, { label, ticks }) {
    axis.axis_label = literal(label);
    if (!ticks) return;
    axis.ticker = new Bokeh.FixedTicker({ ticks: [...ticks.keys()] });
    axis.major_label_overrides = new Map(ticks.map((text, place) => [place, literal(text)]));
  }

  update(chart) {
    const [across, up] = chart.axes;
    const known = chart.values.filter((value) => value !== null);
    const aboveAll = known.length ? 1.1 * Math.max(...known) : 1;
    const size = Math.max(4, Math.min(up ? 18 : 9, 320 / Math.sqrt(chart.values.length)));
    const runs = chart.values.map((value, run) => ({
      x: across.values[run],
      y: up ? up.values[run] : (value ?? aboveAll),
      value,
      size,
      text: shortNumber(value),
      name: chart.names[run],
      status: chart.statuses[run],
      colour: ["diverged", "failed"].includes(chart.statuses[run]) ? RED : GREY,
    }));
    const keys = ["x", "y", "value", "size", "text", "name", "status", "colour"];
    if (known.length) this.mapper.setv({ low: Math.min(...known), high: Math.max(...known) });
    fill(this.valued, keys, runs.filter((run) => run.value !== null));
    fill(this.crosses, keys, runs.filter((run) => run.value === null));
  }
}

const CHARTS = { curves: CurvesChart, network: NetworkChart, points: PointsChart };
