# A Ray head, workers, MLflow, PostgreSQL and object storage. Secrets come from infra/.env.
name: episweep

x-image: &image
  image: episweep
  pull_policy: never
  init: true

x-token: &token
  RAY_AUTH_TOKEN: ${RAY_AUTH_TOKEN:?put a random value in infra/.env}

x-services: &services
  PGPASSWORD: ${POSTGRES_PASSWORD:?put a random value in infra/.env}
  AWS_ACCESS_KEY_ID: episweep
  AWS_SECRET_ACCESS_KEY: ${STORAGE_SECRET:?put a random value in infra/.env}
  AWS_ENDPOINT_URL: http://storage:9000
  AWS_DEFAULT_REGION: us-east-1
  AWS_EC2_METADATA_DISABLED: "true"

x-checks: &checks { interval: 5s, timeout: 10s, retries: 36 }

services:
  head:
    <<: *image
    # No CPUs, so that no actor crowds the driver.
    command: >-
      ray start --block --head --port=6379 --num-cpus=0 --dashboard-host=0.0.0.0
      --object-store-memory=500000000
    environment:
      <<: [*token, *services]
      MLFLOW_TRACKING_URI: http://mlflow:5000
    shm_size: 1gb
    ports: ["127.0.0.1:8265:8265"]
    volumes: ["home:/home/episweep"]
    healthcheck: { <<: *checks, test: [CMD, bash, -c, ": </dev/tcp/127.0.0.1/8265"] }
    depends_on:
      mlflow: { condition: service_healthy }

  worker:
    <<: *image
    command: >-
      ray start --block --address=head:6379 --num-cpus=${WORKER_CPUS:-1}
      --object-store-memory=500000000
    environment: *token
    shm_size: 1gb
    scale: 2
    restart: on-failure
    depends_on:
      head: { condition: service_healthy }

  mlflow:
    <<: *image
    command: >-
      mlflow server --app-name=episweep --host=0.0.0.0 --port=5000 --workers=2
      --allowed-hosts=mlflow:5000,localhost:5000,127.0.0.1:5000
      --backend-store-uri=postgresql+psycopg://episweep@postgres/episweep
      --artifacts-destination=s3://episweep/mlflow
    environment:
      <<: *services
      MLFLOW_SERVER_ENABLE_JOB_EXECUTION: "false"
      MLFLOW_ENABLE_AI_GATEWAY: "false"
    ports: ["127.0.0.1:5000:5000"]
    healthcheck: { <<: *checks, test: [CMD, wget, -qO-, "http://127.0.0.1:5000/health"] }
    depends_on:
      postgres: { condition: service_healthy }
      bucket: { condition: service_completed_successfully }

  bucket:
    <<: *image
    # The others wait for this one, so it alone builds. Several builds of one tag can race.
    build: { context: .., dockerfile: infra/Dockerfile }
    command:
      - python
      - -c
      - import s3fs; s3 = s3fs.S3FileSystem(); s3.exists("episweep") or s3.mkdir("episweep")
    environment: *services
    depends_on:
      storage: { condition: service_healthy }

  postgres:
    image: postgres:17
    user: postgres
    environment:
      POSTGRES_USER: episweep
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?put a random value in infra/.env}
    volumes: ["postgres:/var/lib/postgresql/data"]
    # Over TCP, since the server that first fills the volume answers on its socket only.
    healthcheck: { <<: *checks, test: [CMD, pg_isready, -h, 127.0.0.1, -U, episweep] }

  storage:
    image: rustfs/rustfs:1.0.0
    user: "10001:10001"
    environment:
      RUSTFS_ACCESS_KEY: episweep
      RUSTFS_SECRET_KEY: ${STORAGE_SECRET:?put a random value in infra/.env}
      RUSTFS_CONSOLE_ENABLE: "false"
    ports: ["127.0.0.1:9000:9000"]
    volumes: ["storage:/data"]
    healthcheck: { <<: *checks, test: [CMD, curl, -fs, "http://127.0.0.1:9000/health"] }

volumes: { home: {}, postgres: {}, storage: {} }
