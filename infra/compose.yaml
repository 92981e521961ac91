# A scheduler and workers on one machine, with TLS. DATA holds the archive, and gets the copies.
# TLS holds ca.pem, and cluster.pem: a certificate that it signed, with its private key.
#
#   export DATA=/srv/archive TLS=/srv/tls KEYFILE=/srv/coremark.key OWNER=$(id -u):$(id -g)
#   docker compose --file infra/compose.yaml up --build --detach --scale worker=4
#   docker compose --file infra/compose.yaml run --rm job coremark embed source copies \
#       --key /run/secrets/key --catalog catalog --recipients recipients.csv --scheduler tls://scheduler:8786

name: coremark

x-coremark: &coremark
  image: coremark:0.3.0
  pull_policy: never
  user: ${OWNER:-10001}
  init: true
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  tmpfs: [/tmp]
  volumes:
    - ${DATA:?name the folder that holds the archive}:/data
    - &tls ${TLS:?name the folder that holds ca.pem and cluster.pem}:/tls:ro
  environment:
    DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION: "True"
    DASK_DISTRIBUTED__COMM__TLS__CA_FILE: /tls/ca.pem
    DASK_DISTRIBUTED__COMM__TLS__SCHEDULER__CERT: /tls/cluster.pem
    DASK_DISTRIBUTED__COMM__TLS__WORKER__CERT: /tls/cluster.pem
    DASK_DISTRIBUTED__COMM__TLS__CLIENT__CERT: /tls/cluster.pem
    # For s3:// locations. Each is passed on only if it is set.
    AWS_ACCESS_KEY_ID:
    AWS_SECRET_ACCESS_KEY:
    AWS_SESSION_TOKEN:
    AWS_DEFAULT_REGION:
    AWS_ENDPOINT_URL:

services:
  scheduler:
    <<: *coremark
    build:
      context: ..
      dockerfile: infra/Dockerfile
    command: [dask, scheduler, --protocol, tls, --port, "8786", --dashboard-address, ":8787"]
    volumes: [*tls]
    ports: ["127.0.0.1:8787:8787"]  # the dashboard has no login
    restart: unless-stopped

  worker:
    <<: *coremark
    command: [dask, worker, "tls://scheduler:8786", --nthreads, "1", --memory-limit, 3GB, --no-dashboard]
    depends_on: [scheduler]
    mem_limit: 4g  # above Dask's limit, so that Dask stops a worker before the kernel does
    restart: unless-stopped

  job:
    <<: *coremark
    profiles: [job]
    secrets: [key]

secrets:
  key:
    file: ${KEYFILE:?name the key file}
