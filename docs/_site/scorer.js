// Ranks search results. Sphinx's own ranking counts any heading as much as a page's title.
var Scorer = {
  // Each function has a page of its name, so it need not lead the list a second time.
  objNameMatch: 4,
  objPartialMatch: 1,
  objPrio: {},
  objPrioDefault: 0,
  title: 15,
  partialTitle: 7,
  term: 5,
  partialTerm: 2,

  score([page, title, anchor, description, score, file, kind]) {
    const query = new URLSearchParams(location.search).get("q") ?? "";
    const words = query.toLowerCase().split(/\s+/).map((word) => word.replace(/s$/, ""));
    const isNamed = !anchor && words.every((word) => title.toLowerCase().includes(word));
    const isExplained = /^(tutorial|guides|methods|models)/.test(page);
    return score + (isNamed ? 20 : 0) + (isExplained ? 3 : 0);
  },
};
