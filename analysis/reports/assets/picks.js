// What the reader has picked in a chart, and which rows that comes to. See Chart in parts.py.

const NOTHING = -1;
const ALL_CURVES = -2;
const SCALES = ["linear", "log", "log-log"];

const isLogarithmic = (numbers) =>
  numbers?.length > 2 &&
  numbers[0] > 0 &&
  numbers.at(-1) > 20 * numbers[0] &&
  numbers[numbers.length >> 1] < numbers.at(-1) / 4;

class Picks {
  /** `series`, `x` and `compare` are places in the chart's lists. */
  constructor(chart) {
    const { keys } = chart;
    this.chart = chart;
    this.rows = range(keys[0]?.codes.length ?? 1);
    Object.assign(this, {
      row: chart.row,
      series: 0,
      x: NOTHING,
      scale: 0,
      map: false,
      whole: false,
    });
    if (chart.kind === "curves") {
      this.compare = keys.findIndex((key) => key.name === chart.compare);
      if (!keys.length && chart.together.length > 1) this.compare = ALL_CURVES;
      return;
    }
    const worth = ({ numbers, texts, name }) =>
      (numbers ? 1e6 : name === "group" ? -1e6 : 0) + texts.length;
    const [x, ...others] = range(keys.length).sort((a, b) => worth(keys[b]) - worth(keys[a]));
    this.x = x;
    this.compare = others.find((k) => !keys[k].numbers) ?? others[0] ?? NOTHING;
    this.map = this.canMap && keys[this.compare].texts.length > 10;
  }

  get log() {
    return this.scale > 0;
  }

  get canMap() {
    const [x, y] = [this.chart.keys[this.x], this.chart.keys[this.compare]];
    const isAxis = (key) => key?.numbers && this.tiedTo(key).length === 1;
    return Boolean(isAxis(x) && isAxis(y));
  }

  /** The key that does not apply to the picked quantity, if any. */
  get ignored() {
    const { keys, series } = this.chart;
    return keys.find((key) => key.name === series[this.series].ignores);
  }

  /** Takes that key off the axis, and out of the comparison. */
  settle() {
    const { keys } = this.chart;
    if (!this.ignored) return;
    if (keys[this.x] === this.ignored) this.x = keys.findIndex((key) => key !== this.ignored);
    if (keys[this.compare] === this.ignored || this.compare === this.x) this.compare = NOTHING;
  }

  tiedTo(key) {
    return key ? this.chart.keys.filter((other) => other.dim === key.dim) : [];
  }

  /** The keys of which all values are drawn, so that there is nothing to pick. */
  get free() {
    const { keys, kind } = this.chart;
    if (kind === "curves") return [];
    return [...this.tiedTo(keys[this.x]), ...this.tiedTo(keys[this.compare])];
  }

  agreeing(free) {
    const fixed = this.chart.keys.filter((key) => !free.includes(key));
    const { ignored } = this;
    const wanted = (key) => (key === ignored ? 0 : key.codes[this.row]);
    return this.rows.filter((row) => fixed.every((key) => key.codes[row] === wanted(key)));
  }

  /** In a list of points, no other may differ from the picked one in just the compared key. */
  get shown() {
    if (this.chart.kind !== "curves") return this.agreeing(this.free);
    const key = this.chart.keys[this.compare];
    if (!key) return [this.row];
    const alike = this.agreeing([key]);
    const rows = alike.length > 1 ? alike : this.agreeing(this.tiedTo(key));
    return rows.sort((a, b) => key.codes[a] - key.codes[b]);
  }

  /** Goes to the nearest row that has this value, and returns the other keys that had to follow. */
  pick(key, code) {
    const [before, { free }] = [this.row, this];
    const others = this.chart.keys.filter((other) => other !== key && !free.includes(other));
    const distance = (row) =>
      others.reduce((sum, { codes, texts, numbers }) => {
        const steps = Math.abs(codes[row] - codes[before]);
        return sum + (steps && (numbers ? 1 + steps / texts.length : others.length * 2));
      }, 0);
    let least = Infinity;
    for (const row of this.rows) {
      if (key.codes[row] !== code || distance(row) >= least) continue;
      [this.row, least] = [row, distance(row)];
    }
    return others.filter(({ codes }) => codes[this.row] !== codes[before]);
  }

  /** As names and texts, so that a link still holds once the sweep has grown. */
  write(address) {
    const { name, keys, series, kind } = this.chart;
    const set = (field, value) => address.set(`${name}.${field}`, value);
    set("quantity", series[this.series].name);
    set("compare", this.compare === ALL_CURVES ? "*" : (keys[this.compare]?.name ?? ""));
    if (this.x !== NOTHING) set("x", keys[this.x].name);
    set("scale", SCALES[this.scale]);
    set(kind === "curves" ? "whole" : "map", Number(kind === "curves" ? this.whole : this.map));
    for (const key of keys) set(`at.${key.name}`, key.texts[key.codes[this.row]]);
  }

  read(address) {
    const { name, keys, series, kind, together } = this.chart;
    const get = (field) => address.get(`${name}.${field}`);
    const place = (list, field, usual) => {
      const found = list.findIndex((each) => each.name === get(field));
      return found < 0 ? usual : found;
    };
    if (get("quantity") === null) return;
    this.series = place(series, "quantity", this.series);
    if (kind === "estimates") this.x = place(keys, "x", this.x);
    const isAll = get("compare") === "*" && together.length > 1;
    this.compare = place(keys, "compare", isAll ? ALL_CURVES : NOTHING);
    if (this.compare === this.x) this.compare = NOTHING;
    this.scale = Math.max(SCALES.indexOf(get("scale")), 0);
    for (const flag of ["whole", "map"]) this[flag] = get(flag) === "1";
    const codes = keys.map((key) => key.texts.indexOf(get(`at.${key.name}`)));
    const fits = (row) => keys.every((key, k) => codes[k] < 0 || key.codes[row] === codes[k]);
    this.row = this.rows.find(fits) ?? this.row;
  }
}
