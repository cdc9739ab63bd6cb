// A chart's pickers, legend and tips, and its place in the page's address.

const AXIS = {
  automargin: true,
  gridcolor: "#e9edf2",
  linecolor: "#b9c2ce",
  zeroline: false,
  exponentformat: "power",
  minexponent: 6,
  separatethousands: true,
  ticklabelstandoff: 5,
};
// On a touch screen, a drag must scroll the page, and a tap must not count as two clicks.
const IS_TOUCHED = matchMedia("(pointer: coarse)").matches;
// Without its bar of buttons, plotly has no link and no way to send a chart anywhere.
const CONFIG = {
  displayModeBar: false,
  showTips: false,
  typesetMath: false,
  doubleClick: !IS_TOUCHED && "autosize",
};
const PRINTED_WIDTH = 660;

const address = () => new URLSearchParams(location.hash.slice(1));

/** The policy of the page allows this script by its hash. */
async function loadPlotly() {
  const source = new TextDecoder().decode(await inflated(document.getElementById("plotly")));
  document.head.append(element("script", { textContent: source }));
}

function legendEntry({ name, colour = "", dash, shape = "", scale, ends, peak, isPicked }) {
  const swatch = element("span", { className: `swatch ${scale ? "scale" : shape}` });
  Object.assign(swatch.style, {
    color: colour,
    borderTopStyle: dash ?? "",
    backgroundImage: scale ?? "",
  });
  const words = element("span", {}, element("span", { className: "name" }, name));
  if (peak) words.append(" ", element("span", { className: "peak" }, peak));
  if (!scale) return element("li", { className: isPicked ? "picked" : "" }, swatch, words);
  const [first, last] = ends.map((text) => element("span", { className: "end" }, text));
  return element("li", {}, words, first, swatch, last);
}

/** Returns the function that brings them into line with the picks. */
function addPickers(article, picks, canExtend, changed) {
  const { keys, series, kind, together } = picks.chart;
  const updates = [];
  const add = (label, options, current, change, isShown = () => true) => {
    const { box, select, show } = picker(label, options, (value) => changed(change(value)));
    article.querySelector(".pickers").append(box);
    updates.push(() => {
      show(current());
      box.hidden = !isShown();
    });
    return select;
  };
  const addOfKeys = (...given) => {
    const { options } = add(...given);
    updates.push(() => {
      for (const each of options)
        each.disabled = each.value >= 0 && keys[each.value] === picks.ignored;
    });
  };
  const addSwitch = (label, field, isShown) => {
    const input = element("input", { type: "checkbox" });
    input.addEventListener("change", () => changed(void (picks[field] = input.checked)));
    const box = element("label", { className: "switch" }, input, label);
    article.querySelector(".pickers").append(box);
    updates.push(() => {
      input.checked = picks[field];
      box.hidden = !isShown();
    });
  };
  /** One key cannot be both along the axis and compared, so the two change places. */
  const assign = (field, other) => (value) => {
    if (other && value >= 0 && picks[other] === value) {
      picks[other] = picks[field] < 0 && other === "x" ? (value + 1) % keys.length : picks[field];
    }
    picks[field] = value;
  };

  const named = keys.map((key, k) => [k, key.name]);
  const quantities = series.map((each, k) => [k, kind === "curves" ? each.label : each.name]);
  if (series.length > 1) add("Quantity", quantities, () => picks.series, assign("series"));
  if (kind === "estimates" && keys.length > 1)
    addOfKeys("Against", named, () => picks.x, assign("x", "compare"));
  const compared = [[NOTHING, "nothing"], ...(kind === "curves" || keys.length > 1 ? named : [])];
  if (together.length > 1) compared.push([ALL_CURVES, together.join(", ")]);
  if (compared.length > 1)
    addOfKeys("Compare", compared, () => picks.compare, assign("compare", "x"));
  for (const key of keys) {
    const options = key.texts.map((text, code) => [code, text]);
    const isShown = () => !picks.free.includes(key) && key !== picks.ignored;
    add(
      key.label,
      options,
      () => key.codes[picks.row],
      (code) => picks.pick(key, code),
      isShown,
    );
  }
  const isDated = typeof series[0].times[0] === "string";
  const scales = [...SCALES.entries()].slice(0, isDated ? 2 : 3);
  add(
    "Scale",
    scales,
    () => picks.scale,
    assign("scale"),
    () => !(picks.map && picks.canMap),
  );
  addSwitch("As a map", "map", () => picks.canMap);
  addSwitch("All times", "whole", canExtend);
  return () => updates.forEach((update) => update());
}

function layoutOf(drawn, isLog, width, height) {
  const shapes = [...drawn.shapes];
  if (drawn.level !== null && !(isLog && drawn.level <= 0)) {
    const [along, across] = drawn.isTurned ? ["y", "x"] : ["x", "y"];
    shapes.push({
      type: "line",
      layer: "below",
      line: { color: "#55606f", width: 1, dash: "dot" },
      [`${along}ref`]: "paper",
      [`${along}0`]: 0,
      [`${along}1`]: 1,
      [`${across}0`]: drawn.level,
      [`${across}1`]: drawn.level,
    });
  }
  const axis = (own) => ({ ...AXIS, ...(own.type === "log" && { tickformat: ",~g" }), ...own });
  const empty = {
    text: "Nothing to draw for this choice.",
    showarrow: false,
    xref: "paper",
    yref: "paper",
  };
  const isEmpty = !drawn.traces.length;
  return {
    width,
    height,
    shapes,
    showlegend: false,
    hovermode: "closest",
    hoverdistance: 40,
    dragmode: !IS_TOUCHED && "zoom",
    margin: { l: 44, r: 14, t: 10, b: 28 },
    font: { family: getComputedStyle(document.body).fontFamily, size: 13, color: "#3a4350" },
    xaxis: { ...axis(drawn.xaxis), showline: true, visible: !isEmpty, nticks: width < 600 ? 4 : 0 },
    yaxis: { ...axis(drawn.yaxis), visible: !isEmpty },
    annotations: isEmpty ? [empty] : [],
  };
}

function showTip(tip, texts, { clientX, clientY }) {
  const lines = texts.filter(Boolean);
  tip.replaceChildren(
    ...lines.map((line, k) => element("div", {}, k ? line : element("b", {}, line))),
  );
  tip.hidden = false;
  const frame = tip.parentElement.getBoundingClientRect();
  const [x, y] = [clientX - frame.left, clientY - frame.top];
  const left = Math.max(0, Math.min(x - tip.offsetWidth / 2, frame.width - tip.offsetWidth));
  const top = y > tip.offsetHeight + 16 ? y - tip.offsetHeight - 16 : y + 20;
  Object.assign(tip.style, { left: `${left}px`, top: `${top}px` });
}

async function enlivenChart(article, plotly) {
  const [chart] = await Promise.all([unpacked(article), plotly]);
  const part = (name) => article.querySelector(name);
  const [plot, tip, picks] = [part(".plot"), part(".tip"), new Picks(chart)];
  let drawn, drawnWidth;

  function draw(width = article.clientWidth) {
    drawnWidth = width;
    picks.settle();
    drawn = (chart.kind === "curves" ? drawCurves : drawEstimates)(picks, width < 600);
    updatePickers();
    [part(".x-title").textContent, part(".y-title").textContent] = drawn.titles;
    part(".legend").replaceChildren(...drawn.legend.map(legendEntry));
    const where = drawn.fixed.length ? `At ${nameOf(drawn.fixed, picks.row)}.` : "";
    part("figcaption").textContent = [where, ...drawn.remarks].filter(Boolean).join(" ");
    tip.hidden = true;
    const height = drawn.height ?? (width < 600 ? 300 : 400);
    plot.style.height = `${height}px`;
    const traces = drawn.traces.map(({ tip, ...trace }) => ({ hoverinfo: "none", ...trace }));
    return Plotly.react(plot, traces, layoutOf(drawn, picks.log, width, height), CONFIG);
  }

  const updatePickers = addPickers(
    article,
    picks,
    () => drawn.canExtend,
    (moved = []) => {
      const words = `The page has no such point, so this is the nearest: ${nameOf(moved, picks.row)}.`;
      part(".moved").textContent = moved.length ? words : "";
      const now = address();
      picks.write(now);
      history.replaceState(null, "", `#${now}`);
      draw();
    },
  );

  picks.read(address());
  article.classList.add("drawn");
  await draw();
  const point = ({ points: [{ curveNumber, pointNumber }], event }) =>
    showTip(tip, drawn.traces[curveNumber].tip(pointNumber), event);
  plot.on("plotly_hover", point);
  plot.on("plotly_click", point);
  plot.on("plotly_unhover", () => (tip.hidden = true));
  addEventListener("pointerdown", ({ target }) => plot.contains(target) || (tip.hidden = true));
  addEventListener("hashchange", () => (picks.read(address()), draw()));
  addEventListener("resize", () => article.clientWidth !== drawnWidth && draw());
  addEventListener("beforeprint", () => draw(PRINTED_WIDTH));
  addEventListener("afterprint", () => draw());
}
