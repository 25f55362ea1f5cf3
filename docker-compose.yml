# The paper's market, with each party in a container of its own. See docs/deployment.md.
#
#   docker compose up                            watch it here, or at http://localhost:8000; results land in runs/
#   COMMONWATT_OFFERS=masked docker compose up   hide each RU's offers from the SFC
#   docker compose run --rm trace                the latest run's messages (or audit)

x-container: &container
  image: ${COMMONWATT_IMAGE:-commonwatt}
  pull_policy: never
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-enrolled: &enrolled
  <<: *container
  restart: "on-failure:10"
  depends_on:
    enrol: {condition: service_completed_successfully}

x-party: &party
  <<: *container
  command: [commonwatt, agent, /party]
  restart: "on-failure:10"
  depends_on:
    enrol: {condition: service_completed_successfully}
    broker: {condition: service_started}
  networks: [market]
  # Healthy while it holds a connection to port 8883, which /proc shows in hex.
  healthcheck:
    test: [CMD, grep, -qs, ":22B3 01", /proc/net/tcp, /proc/net/tcp6]
    interval: 10s
    start_period: 60s

x-tool: &tool
  <<: *container
  profiles: [tools]
  network_mode: none

# Only root can give files to another user. The two services that must do so have no network.
x-root: &root
  user: "0:0"
  cap_add: [CHOWN, DAC_OVERRIDE, FOWNER]
  network_mode: none

services:
  enrol:
    <<: [*container, *root]
    build:
      context: .
      args: {BASE: "${COMMONWATT_BASE:-debian:bookworm-slim}"}
    command: [python, -m, commonwatt.cli.compose_steps, enrol]
    environment: {COMMONWATT_OFFERS: "${COMMONWATT_OFFERS:-}"}
    volumes:
      - ./examples/compose:/scenario:ro
      - broker:/broker
      - observer:/market
      - sfc:/market/parties/sfc
      - grid:/market/parties/grid
      - ru1:/market/parties/ru1
      - ru2:/market/parties/ru2
      - ru3:/market/parties/ru3
      - ru4:/market/parties/ru4
      - ru5:/market/parties/ru5

  broker:
    <<: *enrolled
    command: [python, -m, commonwatt.deploy.supervisor]
    working_dir: /broker
    environment: {XDG_CONFIG_HOME: /broker}
    volumes: ["broker:/broker:ro"]
    networks: [market, observer]
    healthcheck:
      test: [CMD, mosquitto_pub, -t, health, -n, -q, "1"]
      interval: 10s

  sfc:
    <<: *party
    command: [commonwatt, agent, /party, --pace, "${COMMONWATT_PACE:-0.3}"]
    volumes: ["sfc:/party"]
  grid: {<<: *party, volumes: ["grid:/party"]}
  ru1: {<<: *party, volumes: ["ru1:/party"]}
  ru2: {<<: *party, volumes: ["ru2:/party"]}
  ru3: {<<: *party, volumes: ["ru3:/party"]}
  ru4: {<<: *party, volumes: ["ru4:/party"]}
  ru5: {<<: *party, volumes: ["ru5:/party"]}

  # The rest is the experimenter's side, which reads every party's books. No party can reach it.

  observer:
    <<: *party
    # `results` prints the summary, with the folder's name on the host.
    command: [sh, -c, "exec commonwatt agent /market/observer >/dev/null"]
    networks: [observer]
    volumes: &everything
      - observer:/market
      - &sfc sfc:/market/parties/sfc:ro
      - &grid grid:/market/parties/grid:ro
      - &ru1 ru1:/market/parties/ru1:ro
      - &ru2 ru2:/market/parties/ru2:ro
      - &ru3 ru3:/market/parties/ru3:ro
      - &ru4 ru4:/market/parties/ru4:ro
      - &ru5 ru5:/market/parties/ru5:ro

  viewer:
    <<: *enrolled
    command: [commonwatt, view, /market, --host, 0.0.0.0, --port, "${COMMONWATT_PORT:-8000}"]
    volumes: ["observer:/market:ro", *sfc, *grid, *ru1, *ru2, *ru3, *ru4, *ru5]
    networks: [observer]
    ports: ["127.0.0.1:${COMMONWATT_PORT:-8000}:${COMMONWATT_PORT:-8000}"]
    healthcheck:
      test: [CMD, python, -Sc, "import urllib.request as u; u.urlopen('http://127.0.0.1:${COMMONWATT_PORT:-8000}/health')"]
      interval: 10s
      start_period: 60s

  results:
    <<: [*enrolled, *root]
    command: [python, -m, commonwatt.cli.compose_steps, results]
    working_dir: /host
    environment: {COMMONWATT_PORT: "${COMMONWATT_PORT:-8000}"}
    volumes: [
      "./runs:/host/runs",
      "./docker-compose.yml:/host/docker-compose.yml:ro", # Its owner is given the results.
      "observer:/market:ro", *sfc, *grid, *ru1, *ru2, *ru3, *ru4, *ru5
    ]

  trace: {<<: *tool, entrypoint: [commonwatt, trace, /market], volumes: *everything}
  audit: {<<: *tool, entrypoint: [commonwatt, audit, /market], volumes: *everything}

networks:
  market: {internal: true}
  observer: {}

volumes: {broker: {}, observer: {}, sfc: {}, grid: {}, ru1: {}, ru2: {}, ru3: {}, ru4: {}, ru5: {}}
