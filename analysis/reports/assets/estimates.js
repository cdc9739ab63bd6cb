// An estimate against a parameter: as lines, as points or as a map.

/** plotly reads some HTML in the label of a tick. This is the only text of a user's that it gets. */
function tickText(text, width) {
  const lines = text.match(new RegExp(`.{1,${width}}(?:\\s|$)|.{1,${width}}`, "gu")) ?? [];
  const escaped = (line) => line.replace(/&/g, "&amp;").replace(/</g, "&lt;").replace(/>/g, "&gt;");
  return lines.map(escaped).join("<br>");
}

function drawEstimates(picks, isNarrow) {
  const { chart } = picks;
  const [x, key, series] = [
    chart.keys[picks.x],
    chart.keys[picks.compare],
    chart.series[picks.series],
  ];
  const rows = picks.shown.filter((row) => Number.isFinite(series.values[row]));
  const keys = chart.keys.filter((each) => each !== picks.ignored);
  const tipOf = (row) => [nameOf(keys, row), ...readings(series, row)];
  const axisOf = ({ numbers }) => ({
    type: isLogarithmic(numbers) || (picks.scale === 2 && numbers?.[0] > 0) ? "log" : "linear",
  });
  const drawn = {
    legend: [],
    shapes: [],
    remarks: [series.about],
    level: series.level,
    fixed: keys.filter((each) => !picks.free.includes(each)),
    titles: [x.title, series.label],
    xaxis: axisOf(x),
    yaxis: { type: picks.log ? "log" : "linear" },
  };
  if (rows.length && rows.length < picks.shown.length) {
    drawn.remarks.push(
      `${counted(picks.shown.length - rows.length)} of these points have no such estimate.`,
    );
  }
  if (picks.map && picks.canMap) {
    const cells = key.texts.map(() => x.texts.map(() => null));
    for (const row of rows) cells[key.codes[row]][x.codes[row]] = row;
    const map = {
      type: "heatmap",
      x: x.numbers,
      y: key.numbers,
      hoverongaps: false,
      z: cells.map((line) => line.map((row) => (row === null ? null : series.values[row]))),
      colorscale: "Viridis",
      colorbar: { thickness: 12, outlinewidth: 0, xpad: 4, exponentformat: "e" },
      tip: ([down, across]) => tipOf(cells[down][across]),
    };
    const remarks = [`The colour is ${series.label}.`, ...drawn.remarks.slice(1)];
    const traces = rows.length ? [map] : [];
    return {
      ...drawn,
      traces,
      remarks,
      level: null,
      titles: [x.title, key.title],
      yaxis: axisOf(key),
    };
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
  [...lines]
    .sort(([a], [b]) => a - b)
    .forEach(([, own], place) => {
      const { colour, dash } = lookOf(key, key?.codes[own[0]] ?? 0);
      const aside = 0.6 * ((place + 0.5) / lines.size - 0.5);
      const along = own.map((row) => x.numbers?.[x.codes[row]] ?? x.codes[row] + aside);
      const isDense = isLine && own.length > MOST_MARKERS;
      for (const [, ...ends] of series.bands) {
        const [low, high] = ends.map((array) => own.map((row) => array[row]));
        if (!isDense) bars.push(barTrace(along, low, high, colour + faint));
        else if (lines.size <= MOST_IN_LEGEND)
          bars.push(bandTrace(along, low, high, colour, picks.log));
      }
      traces.push({
        x: along,
        y: own.map((row) => series.values[row]),
        tip: (k) => tipOf(own[k]),
        mode: isDense ? "lines" : isLine ? "lines+markers" : "markers",
        line: { color: colour, width: 1.6, dash: dash[0] },
        marker: { color: colour, size: rows.length > 200 ? 4.5 : 7 },
      });
      if (key && !isScale)
        drawn.legend.push({ name: shortName([key], own[0]), colour, dash: dash[1] });
    });
  if (series.bands.length && !bars.length) drawn.remarks[0] = "Point at a line for its interval.";
  drawn.traces = [...bars, ...traces];
  if (x.numbers) return drawn;

  // Names are read across, so they go on the upright axis.
  const ticktext = x.texts.map((text) => tickText(text, isNarrow ? 16 : 36));
  const lineCount = Math.max(...ticktext.map((text) => text.split("<br>").length));
  const count = x.texts.length;
  return {
    ...drawn,
    isTurned: true,
    titles: drawn.titles.toReversed(),
    xaxis: drawn.yaxis,
    traces: drawn.traces.map((trace) => ({
      ...trace,
      ...(!trace.tip && ENDS),
      x: trace.y,
      y: trace.x,
    })),
    yaxis: {
      type: "linear",
      tickvals: range(count),
      ticktext,
      range: [count - 0.5, -0.5],
      showgrid: false,
    },
    height: 50 + count * Math.max(17 * lineCount + 12, Math.min(12 * lines.size, 120), 44),
  };
}
