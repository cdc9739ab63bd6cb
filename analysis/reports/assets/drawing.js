// What curves.js and estimates.js share. Each turns the picks into traces for plotly, and into
// titles and a legend, which are HTML so that long names wrap. A trace that can be pointed at has
// `tip`, which gives the lines of text for one of its points.

// Okabe and Ito's palette, as in the figures, and viridis without its palest end.
const PALETTE = [
  "#0072b2",
  "#d55e00",
  "#009e73",
  "#cc79a7",
  "#e69f00",
  "#56b4e9",
  "#000000",
  "#999999",
];
const COMPARTMENTS = new Map([
  ["S", 0],
  ["I", 1],
  ["R", 2],
  ["E", 4],
]);
const DASHES = [
  ["solid", "solid"],
  ["dash", "dashed"],
  ["dot", "dotted"],
]; // plotly's, and CSS's
const SCALE = [
  [68, 1, 84],
  [65, 68, 135],
  [42, 120, 142],
  [34, 168, 132],
  [122, 209, 81],
  [189, 223, 38],
];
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

/** The lines of a tip for the entry at this place in a series' arrays. */
function readings(series, at) {
  const width = series.bands.length ? series.bands[0][2][at] - series.bands[0][1][at] : 0;
  const text = (array) => numberText(array[at], width);
  const bands = series.bands.filter(([, low, high]) => high[at] > low[at]);
  const lines = bands.map(([name, low, high]) => `${name}: ${text(low)} to ${text(high)}`);
  if (Number.isFinite(series.observed?.[at]))
    lines.push(`reported: ${numberText(series.observed[at])}`);
  return Number.isFinite(series.values[at])
    ? [`${series.name} = ${text(series.values)}`, ...lines]
    : lines;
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
    mode: "lines",
    fill: "toself",
    fillcolor: `${colour}2b`,
    line: { width: 0 },
    hoverinfo: "skip",
  };
}

/** All the bars as one broken line, which is quick for thousands. */
function barTrace(x, low, high, colour, width = 1.3) {
  return {
    x: x.flatMap((each) => [each, each, null]),
    y: x.flatMap((_, k) => [low[k], high[k], null]),
    mode: "lines",
    line: { color: colour, width },
    hoverinfo: "skip",
  };
}

function scaleEntry(key) {
  const scale = `linear-gradient(to right, ${range(6).map((k) => onScale(k / 5))})`;
  return { scale, name: key.label, ends: [key.texts[0], key.texts.at(-1)] };
}
