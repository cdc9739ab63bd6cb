// Runs before MLflow's own script on the page that `server.py` serves, which sets `home`.
localStorage["mlflow.workflowType_v1"] ??= '"machine_learning"';
localStorage["mlflow.assistant.fab.autoOpenedOnFirstLoad_v1"] = "true";

// What follows # never reaches a server, so only the page can tell that its address is bare.
if (location.hash.length < 3) location.replace("#" + home);

// The UI applies a saved view only on arriving by its link. On any other way in, it asks the
// browser for the layout that the reader last had. So each new view becomes that layout, once.
const layoutKey = /^MLflowLocalStorage-[\d.]+-ExperimentPage-\["(\d+)"\]-ReactComponentState$/;
const getItem = Storage.prototype.getItem;

Storage.prototype.getItem = function (key) {
  const experiment = layoutKey.exec(key)?.[1];
  try {
    if (experiment) adoptView(experiment, key);
  } catch (fault) {
    console.warn("episweep could not apply the saved view:", fault);
  }
  return getItem.call(this, key);
};

function adoptView(experiment, key) {
  const linked = new URLSearchParams(location.hash.split("?")[1]).get("viewStateShareKey") ?? "";
  const request = new XMLHttpRequest(); // the UI cannot wait for a promise here
  request.open("GET", "episweep/view?" + new URLSearchParams({ experiment, key: linked }), false);
  request.send();
  const view = JSON.parse(request.responseText);
  const adopted = `episweep.view.${experiment}`;
  if (view.state && localStorage[adopted] !== view.key) {
    localStorage[key] = JSON.stringify(view.state);
    localStorage[adopted] = view.key;
  }
}
