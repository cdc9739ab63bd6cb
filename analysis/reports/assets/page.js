// Brings the page to life. `data-ready` tells that all of it is drawn.

// The address keeps the charts' picks, so a link to a section only scrolls.
for (const link of document.querySelectorAll("nav a")) {
  link.addEventListener("click", (event) => {
    event.preventDefault();
    document.querySelector(link.hash).scrollIntoView();
  });
}

const charts = [...document.querySelectorAll("article.chart")];
const plotly = charts.length ? loadPlotly() : null;
await Promise.all([
  ...charts.map((article) => enlivenChart(article, plotly)),
  ...[...document.querySelectorAll("article.table")].map(enlivenTable),
]);
document.documentElement.dataset.ready = "";
