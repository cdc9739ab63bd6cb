// From the picks to what plotly draws. Titles, legends and tips are HTML, where long names wrap.

// Okabe and Ito's palette, as in the figures, and viridis without its palest end.
const PALETTE = ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000", "#999999"];
const COMPARTMENTS = new Map([["S", 0], ["I", 1], ["R", 2], ["E", 4]]);
const DASHES = [["solid", "solid"], ["dash", "dashed"], ["dot", "dotted"]]; // plotly's, and CSS's
const SCALE = [[68, 1, 84], [65, 68, 135], [42, 120, 142], [34, 168, 132], [122, 209, 81], [189, 223, 38]];
const MOST_BANDS = 6;
const MOST_IN_LEGEND = 10;
const MOST_LINES = 120;
const MOST_MARKERS = 40; // along a line, beyond which it has a band in place of bars
const ENDS = { mode: "lines+markers", marker: { opacity: 0 } }; // so that the axis goes beyond a bar
const SPAN = "#55606f24";

function onScale(share) {
  const at = share * (SCALE.length - 1);
  const k = Math.min(Math.floor(at), SCALE.length - 2);
  const mixed = SCALE[k].map((part, c) => Math.round(part + (at - k) * (SCALE[k + 1][c] - part)));
  return `#${mixed.map((part) => part.toString(16).padStart(2, "0")).join("")}`;
}

/** A value keeps its look whichever others are drawn. */
function lookOf(key, code) {
  if (key?.numbers && key.texts.length > 3) {
    return { colour: onScale(code / (key.texts.length - 1)), dash: DASHES[0] };
  }
  const turn = Math.floor(code / PALETTE.length);
  return { colour: PALETTE[code % PALETTE.length], dash: DASHES[turn % DASHES.length] };
}

const valueOf = (key, row) => key.texts[key.codes[row]];
const nameOf = (keys, row) => keys.map((key) => `${key.name} = ${valueOf(key, row)}`).join(", ");
const differing = (keys, rows) =>
  keys.filter(({ codes }) => rows.some((row) => codes[row] !== codes[rows[0]]));

/** In a legend, a scenario or a group needs no more than its own name. */
const shortName = (keys, row) =>
  keys.length === 1 && !keys[0].numbers ? valueOf(keys[0], row) : nameOf(keys, row);

/** plotly reads some HTML in the label of a tick. This is the only text of a user's that it gets. */
function tickText(text, width) {
  const lines = text.match(new RegExp(`.{1,${width}}(?:\\s|$)|.{1,${width}}`, "gu")) ?? [];
  const escaped = (line) => line.replace(/&/g, "&amp;").replace(/</g, "&lt;").replace(/>/g, "&gt;");
  return lines.map(escaped).join("<br>");
}

/** The lines of a tip for the entry at this place in a series' arrays. */
function readings(series, at) {
  const width = series.bands.length ? series.bands[0][2][at] - series.bands[0][1][at] : 0;
  const text = (array) => numberText(array[at], width);
  const bands = series.bands.filter(([, low, high]) => high[at] > low[at]);
  const lines = bands.map(([name, low, high]) => `${name}: ${text(low)} to ${text(high)}`);
  if (Number.isFinite(series.observed?.[at])) lines.push(`reported: ${numberText(series.observed[at])}`);
  return Number.isFinite(series.values[at]) ? [`${series.name} = ${text(series.values)}`, ...lines] : lines;
}

function bandTrace(x, low, high, colour, isLog) {
  const places = range(x.length).filter((k) => Number.isFinite(low[k] + high[k]));
  // A logarithmic axis has no zero, so such a band ends at the least value that it has.
  const least = (list) => list.reduce((a, b) => (b > 0 && b < a ? b : a), Infinity);
  const floor = isLog ? Math.min(least(low), least(high)) : -Infinity;
  const back = places.toReversed();
  return {
    x: [...places, ...back].map((k) => x[k]),
    y: [...places.map((k) => high[k]), ...back.map((k) => low[k])].map((y) => Math.max(y, floor)),
    mode: "lines", fill: "toself", fillcolor: `${colour}2b`, line: { width: 0 }, hoverinfo: "skip",
  };
}

/** All the bars as one broken line, which is quick for thousands. */
function barTrace(x, low, high, colour, width = 1.3) {
  return {
    x: x.flatMap((each) => [each, each, null]),
    y: x.flatMap((_, k) => [low[k], high[k], null]),
    mode: "lines", line: { color: colour, width }, hoverinfo: "skip",
  };
}

function scaleEntry(key) {
  const scale = `linear-gradient(to right, ${range(6).map((k) => onScale(k / 5))})`;
  return { scale, name: key.label, ends: [key.texts[0], key.texts.at(-1)] };
}

/** The time after which these traces are all but flat, if that leaves out much. */
function settledBy(traces, times) {
  const top = traces.reduce((most, { y }) => y.reduce((a, b) => Math.max(a, Math.abs(b)), most), 0);
  let latest = times[0];
  for (const { x, y } of traces) {
    // A band goes there and back, so it has two last values.
    const lasts = y.filter((_, k) => x[k] === times.at(-1));
    x.forEach((time, k) => {
      if (time > latest && lasts.every((last) => Math.abs(y[k] - last) > 0.003 * top)) latest = time;
    });
  }
  const end = times.find((time) => time >= latest + 0.15 * (latest - times[0]));
  return latest > times[0] && end < 0.7 * times.at(-1) ? end : null;
}

/** Each trace that can be pointed at has `tip`, which gives the lines for one of its points. */
function drawCurves(picks) {
  const { chart } = picks;
  const [key, picked] = [chart.keys[picks.compare], chart.series[picks.series]];
  const all = picks.shown;
  const step = Math.ceil(all.length / MOST_LINES);
  const rows = all.filter((row, k) => k % step === 0 || k === all.length - 1 || row === picks.row);
  const apart = differing(chart.keys, rows);
  const isTogether = picks.compare === ALL_CURVES;
  const lines = isTogether
    ? chart.series
        .filter((series) => series === picked || chart.together.includes(series.name))
        .map((series) => ({
          series, row: picks.row, name: series.label, ...lookOf(null, COMPARTMENTS.get(series.name) ?? 3),
        }))
    : rows.map((row) => ({
        series: picked, row, name: shortName(apart, row) || picked.name, ...lookOf(key, key?.codes[row] ?? 0),
      }));
  const isScale = key?.numbers && lines.length > MOST_IN_LEGEND;
  const [bands, traces, legend] = [[], [], isScale ? [scaleEntry(key)] : []];
  let hasReports = false;

  for (const { series, row, name, colour, dash } of lines) {
    const start = row * series.times.length;
    const known = (array) => range(series.times.length).filter((k) => Number.isFinite(array[start + k]));
    const along = (array, places) => places.map((k) => array[start + k]);
    const pointed = (array, places) => ({
      x: places.map((k) => series.times[k]),
      y: along(array, places),
      tip: (k) => [
        nameOf(chart.keys, row),
        `${chart.time_label}: ${series.times[places[k]]}`,
        ...readings(series, start + places[k]),
      ],
    });
    const isPicked = row === picks.row && series === picked;
    const places = known(series.values);
    if (series.observed && (isPicked || key?.name === "region")) {
      const marker = { color: key?.name === "region" ? colour : "#3a4350", size: 6 };
      traces.push({ ...pointed(series.observed, known(series.observed)), mode: "markers", marker });
      hasReports = true;
    }
    if (!places.length) continue;
    const line = pointed(series.values, places);
    for (const [, ...ends] of isPicked || lines.length <= MOST_BANDS ? series.bands : []) {
      const [low, high] = ends.map((array) => along(array, places));
      const isOne = places.length === 1;
      bands.push(isOne ? barTrace(line.x, low, high, `${colour}40`, 12) : bandTrace(line.x, low, high, colour, picks.log));
    }
    const width = isPicked || isTogether ? 2.6 : isScale ? 1 : 1.6;
    const mode = places.length <= 12 ? "lines+markers" : "lines";
    const look = { color: isScale && isPicked ? PALETTE[1] : colour, width, dash: dash[0] };
    traces.push({ ...line, mode, line: look, zorder: Number(isPicked) });
    if (isScale && !isPicked) continue;
    const top = line.y.indexOf(line.y.reduce((a, b) => Math.max(a, b)));
    const what = series.bands.length ? "highest mean" : "highest";
    const peak = chart.names_peaks ? `${what} ${numberText(line.y[top])} at time ${line.x[top]}` : "";
    legend.push({ name, colour: look.color, dash: dash[1], peak, isPicked: isPicked && lines.length > 1 });
  }
  if (hasReports) legend.push({ name: "reported", colour: "#3a4350", shape: "dot" });

  const spans = chart.spans[picks.row] ?? [];
  const shapes = spans.map(([, x0, x1]) => ({
    type: x1 > x0 ? "rect" : "line", x0, x1, yref: "paper", y0: 0, y1: 1, layer: "below",
    fillcolor: SPAN, line: { width: x1 > x0 ? 0 : 1.2, dash: "dash", color: "#55606f" },
  }));
  const whose = apart.some((each) => each.name !== "group") ? ", for the curve in bold" : "";
  for (const [name, lasts] of new Map(spans.map(([name, from, to]) => [name, to > from]))) {
    const look = lasts ? { colour: SPAN, shape: "span" } : { colour: "#55606f", dash: "dashed" };
    legend.push({ name: `${lasts ? "during " : ""}${name}${whose}`, ...look });
  }
  const isDated = typeof picked.times[0] === "string";
  const end = chart.names_peaks && !picks.log && settledBy([...bands, ...traces], picked.times);
  const remarks = [picked.about];
  if (end && !picks.whole) remarks.push(`Little changes after time ${end}.`);
  if (lines.length > MOST_BANDS && picked.bands.length) remarks.push("Only the picked curve has its band.");
  if (rows.length < all.length) remarks.push(`${rows.length} of ${counted(all.length)} curves are drawn; pick any other.`);
  return {
    traces: [...bands, ...traces], legend, shapes, remarks, level: picked.level,
    fixed: chart.keys.filter((each) => !apart.includes(each)),
    titles: [chart.time_label, isTogether ? lines.map(({ series }) => series.name).join(", ") : picked.label],
    canExtend: Boolean(end),
    xaxis: {
      type: isDated ? "date" : picks.scale === 2 ? "log" : "linear",
      ...(end && !picks.whole && { range: [picked.times[0], end] }),
    },
    yaxis: { type: picks.log ? "log" : "linear", rangemode: picked.level === null ? "tozero" : "normal" },
  };
}

function drawEstimates(picks, isNarrow) {
  const { chart } = picks;
  const [x, key, series] = [chart.keys[picks.x], chart.keys[picks.compare], chart.series[picks.series]];
  const rows = picks.shown.filter((row) => Number.isFinite(series.values[row]));
  const tipOf = (row) => [nameOf(chart.keys, row), ...readings(series, row)];
  const axisOf = ({ numbers }) => ({
    type: isLogarithmic(numbers) || (picks.scale === 2 && numbers?.[0] > 0) ? "log" : "linear",
  });
  const drawn = {
    legend: [], shapes: [], remarks: [series.about], level: series.level,
    fixed: chart.keys.filter((each) => !picks.free.includes(each)),
    titles: [x.title, series.label], xaxis: axisOf(x), yaxis: { type: picks.log ? "log" : "linear" },
  };
  if (rows.length && rows.length < picks.shown.length) {
    drawn.remarks.push(`${counted(picks.shown.length - rows.length)} of these points have no such estimate.`);
  }
  if (picks.map && picks.canMap) {
    const cells = key.texts.map(() => x.texts.map(() => null));
    for (const row of rows) cells[key.codes[row]][x.codes[row]] = row;
    const map = {
      type: "heatmap", x: x.numbers, y: key.numbers, hoverongaps: false,
      z: cells.map((line) => line.map((row) => (row === null ? null : series.values[row]))),
      colorscale: "Viridis", colorbar: { thickness: 12, outlinewidth: 0, xpad: 4, exponentformat: "e" },
      tip: ([down, across]) => tipOf(cells[down][across]),
    };
    const remarks = [`The colour is ${series.label}.`, ...drawn.remarks.slice(1)];
    const traces = rows.length ? [map] : [];
    return { ...drawn, traces, remarks, level: null, titles: [x.title, key.title], yaxis: axisOf(key) };
  }

  // Too many values for a line each share the colours of the scale.
  const share = key?.numbers ? Math.min(1, MOST_LINES / key.texts.length) : 1;
  const lines = new Map();
  for (const row of rows.sort((a, b) => x.codes[a] - x.codes[b])) {
    const bin = Math.floor((key?.codes[row] ?? 0) * share);
    if (!lines.has(bin)) lines.set(bin, []);
    lines.get(bin).push(row);
  }
  const isScale = key?.numbers && lines.size > MOST_IN_LEGEND;
  const isAlongX = (own) => differing(chart.keys, own).every((each) => each === x);
  const isLine = x.numbers && [...lines.values()].every(isAlongX);
  const faint = rows.length > 100 ? "38" : "";
  const [bars, traces] = [[], []];
  if (isScale) drawn.legend.push(scaleEntry(key));
  [...lines].sort(([a], [b]) => a - b).forEach(([, own], place) => {
    const { colour, dash } = lookOf(key, key?.codes[own[0]] ?? 0);
    const aside = 0.6 * ((place + 0.5) / lines.size - 0.5);
    const along = own.map((row) => x.numbers?.[x.codes[row]] ?? x.codes[row] + aside);
    const isDense = isLine && own.length > MOST_MARKERS;
    for (const [, ...ends] of series.bands) {
      const [low, high] = ends.map((array) => own.map((row) => array[row]));
      if (!isDense) bars.push(barTrace(along, low, high, colour + faint));
      else if (lines.size <= MOST_IN_LEGEND) bars.push(bandTrace(along, low, high, colour, picks.log));
    }
    traces.push({
      x: along, y: own.map((row) => series.values[row]), tip: (k) => tipOf(own[k]),
      mode: isDense ? "lines" : isLine ? "lines+markers" : "markers",
      line: { color: colour, width: 1.6, dash: dash[0] },
      marker: { color: colour, size: rows.length > 200 ? 4.5 : 7 },
    });
    if (key && !isScale) drawn.legend.push({ name: shortName([key], own[0]), colour, dash: dash[1] });
  });
  if (series.bands.length && !bars.length) drawn.remarks[0] = "Point at a line for its interval.";
  drawn.traces = [...bars, ...traces];
  if (x.numbers) return drawn;

  // Names are read across, so they go on the upright axis.
  const ticktext = x.texts.map((text) => tickText(text, isNarrow ? 16 : 36));
  const lineCount = Math.max(...ticktext.map((text) => text.split("<br>").length));
  const count = x.texts.length;
  return {
    ...drawn, isTurned: true, titles: drawn.titles.toReversed(), xaxis: drawn.yaxis,
    traces: drawn.traces.map((trace) => ({ ...trace, ...(!trace.tip && ENDS), x: trace.y, y: trace.x })),
    yaxis: { type: "linear", tickvals: range(count), ticktext, range: [count - 0.5, -0.5], showgrid: false },
    height: 50 + count * Math.max(17 * lineCount + 12, Math.min(12 * lines.size, 120), 44),
  };
}
