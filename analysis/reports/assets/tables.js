// Sorts, filters and pages a table. Until the reader does one of those, its HTML stays as written.

const FEWEST_FILTERED = 20; // rows
const MOST_WHOLE = 40; // rows
const MOST_FILTER_VALUES = 500;
const naturally = new Intl.Collator("en", { numeric: true }).compare;

/** Cells without a number come last in either order, and empty ones after those. */
function byColumn({ cells, ranks }, order) {
  const kind = (row) => (ranks[row] >= 0 ? 0 : cells[row] === "-" || !cells[row] ? 2 : 1);
  return (a, b) =>
    kind(a) - kind(b) || order * (ranks[a] - ranks[b] || naturally(cells[a], cells[b]));
}

/** Its header stays in view either way: in the page if it is whole, or else in its frame. */
function frameTable(article) {
  const [frame, table, more] = [".scrolling", "table", ".more"].map((name) =>
    article.querySelector(name),
  );
  const count = table.tBodies[0].rows.length;
  const isTooWide = () => table.offsetWidth > frame.offsetWidth;
  table.classList.remove("folded");
  table.classList.toggle("folded", isTooWide());
  const isFramed = count > MOST_WHOLE || isTooWide();
  frame.classList.toggle("framed", isFramed);
  frame.classList.toggle("whole", !isFramed);
  const ways = [
    frame.scrollHeight > frame.clientHeight + 1 && "down for more rows",
    frame.scrollWidth > frame.clientWidth + 1 && "sideways for more columns",
  ].filter(Boolean);
  more.textContent = isFramed && ways.length ? `Scroll the table ${ways.join(", and ")}.` : "";
}

async function enlivenTable(article) {
  frameTable(article);
  addEventListener("resize", () => frameTable(article));
  const { labels, figures, footnotes, page } = await unpacked(article);
  const columns = [...labels, ...figures];
  const count = figures[0].cells.length;
  if (count < 2) return;
  const [body, pager, notes, scrolling] = ["tbody", ".pager", ".footnotes", ".scrolling"].map(
    (name) => article.querySelector(name),
  );
  const pattern = body.rows[0].cloneNode(true);
  const ordered = range(count);
  const wanted = new Map();
  let start = 0;

  function rowOf(row) {
    const made = pattern.cloneNode(true);
    made.querySelectorAll("span, td").forEach((cell, k) => {
      cell.replaceChildren(...(k < labels.length ? breakable : foldable)(columns[k].cells[row]));
    });
    return made;
  }

  function showPager(total) {
    const turn = (text, step, disabled) =>
      element("button", { type: "button", disabled, onclick: () => show(start + step) }, text);
    const end = Math.min(start + page, total);
    const words = `Rows ${counted(start + 1)} to ${counted(end)} of ${counted(total)}`;
    if (total <= page) return pager.replaceChildren(total ? "" : "No row has these values.");
    pager.replaceChildren(
      turn("Previous", -page, !start),
      turn("Next", page, end === total),
      words,
    );
  }

  function show(from) {
    start = from;
    const filters = [...wanted];
    const rows = ordered.filter((row) => filters.every(([{ cells }, text]) => cells[row] === text));
    const inSight = rows.slice(start, start + page);
    body.replaceChildren(...inSight.map(rowOf));
    scrolling.scrollTop = 0;
    frameTable(article);
    showPager(rows.length);
    if (count <= page) return;
    const text = inSight.map((row) => figures.map(({ cells }) => cells[row]).join(" ")).join(" ");
    const marks = new Set(
      [...text.matchAll(/\[([\d,]+)\]/g)].flatMap((each) => each[1].split(",")),
    );
    const used = Object.entries(footnotes).filter(([mark]) => marks.has(mark));
    notes.replaceChildren(...used.map(([, note]) => element("p", { className: "note" }, note)));
  }

  const buttons = article.querySelectorAll("thead button");
  buttons.forEach((button, k) => {
    button.addEventListener("click", () => {
      const order = button.dataset.order === "1" ? -1 : 1;
      for (const other of buttons) {
        delete other.dataset.order;
        other.closest("th").removeAttribute("aria-sort");
      }
      button.dataset.order = order;
      button.closest("th").setAttribute("aria-sort", order > 0 ? "ascending" : "descending");
      ordered.sort(byColumn(columns[k], order));
      show(0);
    });
  });

  for (const column of count > FEWEST_FILTERED ? labels : []) {
    const firsts = new Map(column.cells.map((text, row) => [text, row]));
    if (firsts.size < 2 || firsts.size > Math.min(MOST_FILTER_VALUES, count / 2)) continue;
    const rows = [...firsts.values()].sort(byColumn(column, 1));
    const options = [[-1, "any"], ...rows.map((row) => [row, column.cells[row]])];
    const { box } = picker(column.name, options, (row) => {
      if (row < 0) wanted.delete(column);
      else wanted.set(column, column.cells[row]);
      show(0);
    });
    article.querySelector(".pickers").append(box);
  }
  if (count > page) showPager(count);
  article.classList.add("sortable");
  frameTable(article); // which the signs of sorting have widened
}
