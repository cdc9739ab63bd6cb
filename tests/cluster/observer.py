"""Run on a host, since only they reach the services: prints what a cube and MLflow hold."""

import hashlib
import json
import os
import sys
from urllib.request import Request, urlopen

import episweep


def fingerprint(cube):
    return {
        name: [*array.dims, *array.shape, hashlib.sha256(array.values.tobytes()).hexdigest()]
        for name, array in cube.variables.items()
    }


def ask_mlflow(path, **body):
    url = f"{os.environ['MLFLOW_TRACKING_URI']}/api/2.0/mlflow/{path}"
    request = Request(url, json.dumps(body).encode(), {"Content-Type": "application/json"})
    with urlopen(request, timeout=60) as answer:
        return json.load(answer)


def runs_of(name):
    found = ask_mlflow("experiments/search", filter=f"name = '{name}'", max_results=10)
    ids = [experiment["experiment_id"] for experiment in found.get("experiments", [])]
    return ask_mlflow("runs/search", experiment_ids=ids).get("runs", []) if ids else []


def outline(run):
    metrics = {metric["key"]: metric["value"] for metric in run["data"].get("metrics", [])}
    return [run["info"]["run_name"], run["info"]["status"], metrics.get("replicas")]


if __name__ == "__main__":
    path, experiment = sys.argv[1:]
    cube, runs = episweep.open_cube(path), runs_of(experiment) if experiment else []
    seen = {"cube": fingerprint(cube), "runs": sorted(map(outline, runs), key=lambda run: run[:2])}
    print(json.dumps(seen | {"text": f"{cube.attrs} {runs}"}))
