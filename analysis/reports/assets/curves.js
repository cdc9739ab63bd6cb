// Curves over time, with their bands and any reports and changes.

/** The time after which these traces are all but flat, if that leaves out much. */
function settledBy(traces, times) {
  const top = traces.reduce((most, { y }) => y.reduce((a, b) => Math.max(a, Math.abs(b)), most), 0);
  let latest = times[0];
  for (const { x, y } of traces) {
    // A band goes there and back, so it has two last values.
    const lasts = y.filter((_, k) => x[k] === times.at(-1));
    x.forEach((time, k) => {
      if (time > latest && lasts.every((last) => Math.abs(y[k] - last) > 0.003 * top))
        latest = time;
    });
  }
  const end = times.find((time) => time >= latest + 0.15 * (latest - times[0]));
  return latest > times[0] && end < 0.7 * times.at(-1) ? end : null;
}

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
          series,
          row: picks.row,
          name: series.label,
          ...lookOf(null, COMPARTMENTS.get(series.name) ?? 3),
        }))
    : rows.map((row) => ({
        series: picked,
        row,
        name: shortName(apart, row) || picked.name,
        ...lookOf(key, key?.codes[row] ?? 0),
      }));
  const isScale = key?.numbers && lines.length > MOST_IN_LEGEND;
  const [bands, traces, legend] = [[], [], isScale ? [scaleEntry(key)] : []];
  let hasReports = false;

  for (const { series, row, name, colour, dash } of lines) {
    const start = row * series.times.length;
    const known = (array) =>
      range(series.times.length).filter((k) => Number.isFinite(array[start + k]));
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
    const ink = isScale && isPicked ? PALETTE[1] : colour;
    for (const [, ...ends] of isPicked || lines.length <= MOST_BANDS ? series.bands : []) {
      const [low, high] = ends.map((array) => along(array, places));
      const isOne = places.length === 1;
      bands.push(
        isOne
          ? barTrace(line.x, low, high, `${ink}40`, 12)
          : bandTrace(line.x, low, high, ink, picks.log),
      );
    }
    const width = isPicked || isTogether ? 2.6 : isScale ? 1 : 1.6;
    const mode = places.length <= 12 ? "lines+markers" : "lines";
    traces.push({
      ...line,
      mode,
      line: { color: ink, width, dash: dash[0] },
      zorder: Number(isPicked),
    });
    if (isScale && !isPicked) continue;
    const top = line.y.indexOf(line.y.reduce((a, b) => Math.max(a, b)));
    const what = series.bands.length ? "highest mean" : "highest";
    const peak = chart.names_peaks
      ? `${what} ${numberText(line.y[top])} at time ${line.x[top]}`
      : "";
    legend.push({ name, colour: ink, dash: dash[1], peak, isPicked: isPicked && lines.length > 1 });
  }
  if (hasReports) legend.push({ name: "reported", colour: "#3a4350", shape: "dot" });

  const spans = chart.spans[picks.row] ?? [];
  const shapes = spans.map(([, x0, x1]) => ({
    type: x1 > x0 ? "rect" : "line",
    x0,
    x1,
    yref: "paper",
    y0: 0,
    y1: 1,
    layer: "below",
    fillcolor: SPAN,
    line: { width: x1 > x0 ? 0 : 1.2, dash: "dash", color: "#55606f" },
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
  if (lines.length > MOST_BANDS && picked.bands.length)
    remarks.push("Only the picked curve has its band.");
  if (rows.length < all.length)
    remarks.push(`${rows.length} of ${counted(all.length)} curves are drawn; pick any other.`);
  return {
    traces: [...bands, ...traces],
    legend,
    shapes,
    remarks,
    level: picked.level,
    fixed: chart.keys.filter((each) => !apart.includes(each)),
    titles: [
      chart.time_label,
      isTogether ? lines.map(({ series }) => series.name).join(", ") : picked.label,
    ],
    canExtend: Boolean(end),
    xaxis: {
      type: isDated ? "date" : picks.scale === 2 ? "log" : "linear",
      ...(end && !picks.whole && { range: [picked.times[0], end] }),
    },
    yaxis: {
      type: picks.log ? "log" : "linear",
      rangemode: picked.level === null ? "tozero" : "normal",
    },
  };
}
