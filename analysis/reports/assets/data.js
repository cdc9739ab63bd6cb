// Reads what packing.py has written, and makes elements. Text only ever enters the page as text.

function decoded(base64) {
  const text = atob(base64);
  const bytes = new Uint8Array(text.length);
  for (let k = 0; k < text.length; k++) bytes[k] = text.charCodeAt(k);
  return bytes;
}

async function inflated(holder) {
  const { body } = new Response(decoded(holder.textContent));
  const stream = body.pipeThrough(new DecompressionStream("deflate"));
  return new Uint8Array(await new Response(stream).arrayBuffer());
}

async function unpacked(article) {
  const bytes = await inflated(article.querySelector("script"));
  const end = 4 + new DataView(bytes.buffer).getUint32(0, true);
  const floats = ({ floatsAt, count }) => {
    const own = new Uint8Array(4 * count);
    for (let byte = 0, from = end + floatsAt; byte < 4; byte++) {
      for (let k = 0; k < count; k++) own[4 * k + byte] = bytes[from++];
    }
    return new Float32Array(own.buffer);
  };
  const json = new TextDecoder().decode(bytes.subarray(4, end));
  // A reviver of JSON.parse would be called for every cell, which takes many times as long.
  const restored = (part) => {
    if (part?.floatsAt >= 0) return floats(part);
    if (part === null || typeof part !== "object") return part;
    if (Array.isArray(part)) {
      return part.some((each) => typeof each === "object") ? part.map(restored) : part;
    }
    return Object.fromEntries(Object.entries(part).map(([name, each]) => [name, restored(each)]));
  };
  return restored(JSON.parse(json));
}

function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

const parted = (text, where, tag) =>
  text.split(where).flatMap((piece, k) => (k ? [element(tag), piece] : [piece]));
// As in the HTML, a name may wrap after an underscore, and an estimate before its interval.
const breakable = (name) => parted(name, /(?<=_)/, "wbr");
const foldable = (cell) => parted(cell, /(?<= )(?=\()/, "br");

let pickers = 0;

/** `options` are pairs of a value and its text. */
function picker(label, options, onChange) {
  const select = element("select", { id: `picker-${++pickers}` });
  for (const [value, text] of options) select.append(new Option(text, value));
  const face = element("span", { ariaHidden: "true" });
  const show = (value) => {
    select.value = value;
    face.replaceChildren(...breakable(select.selectedOptions[0]?.text ?? ""));
  };
  show(select.value);
  select.addEventListener("change", () => (show(select.value), onChange(Number(select.value))));
  const caption = element("label", { htmlFor: select.id }, ...breakable(label));
  const choice = element("div", { className: "choice" }, select, face);
  return { box: element("div", { className: "picker" }, caption, choice), select, show };
}

const range = (count) => Array.from({ length: count }, (_, k) => k);
const counted = (number) => number.toLocaleString("en");

/** To four digits, or to more where an interval of this width needs them. */
function numberText(value, width = 0) {
  if (!Number.isFinite(value)) return "none";
  const size = Math.abs(value);
  const needed = width > 0 && size > 0 ? Math.ceil(Math.log10(size / width)) + 2 : 0;
  const digits = Math.min(Math.max(4, needed), 7);
  if (size >= 1e7 || (size > 0 && size < 1e-4)) return value.toExponential(digits - 1);
  if (size >= 10 ** digits) return counted(Math.round(value));
  return (value + 0).toLocaleString("en", { maximumSignificantDigits: digits });
}
