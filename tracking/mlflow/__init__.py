"""Shows results in MLflow, which no module here imports until it is used."""
