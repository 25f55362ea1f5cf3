# Written by `commonwatt enrol`, for one run. `docker compose up` starts or resumes it; results land in this folder.

x-container: &container
  image: ${COMMONWATT_IMAGE:-commonwatt}
  pull_policy: never
  user: "${COMMONWATT_USER:-%user}"
  # A container that is left from another enrolment is replaced, not reused.
  labels: {commonwatt.community: "%community"}
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-party: &party
  <<: *container
  restart: "on-failure:10"
  depends_on: [broker]
  networks: [market]
  # Healthy while it holds a connection to the broker's port, which /proc shows in hex.
  healthcheck:
    test: [CMD, grep, -qs, ":%hex_port 01", /proc/net/tcp, /proc/net/tcp6]
    interval: 10s
    start_period: 60s

x-tool: &tool
  <<: *container
  profiles: [tools]
  network_mode: none
  volumes: [".:/market:ro"]

networks:
  market: {internal: true}
  observer: {}

services:
  broker:
    <<: *container
%build    command: [mosquitto, -c, mosquitto.conf]
    working_dir: /broker
    environment: {XDG_CONFIG_HOME: /broker}
    volumes: ["./broker:/broker:ro"]
    restart: "on-failure:10"
    networks: [market, observer]
    ports: ["127.0.0.1:%port:%port"]
    ulimits: {nofile: %files}
    healthcheck:
      test: [CMD, mosquitto_pub, -t, health, -n, -q, "1"]
      interval: 10s

  observer:
    <<: *party
    command: [commonwatt, agent, observer, --broker, "mqtts://broker:%port"]
    working_dir: /market
    volumes: [".:/market", "./parties:/market/parties:ro"]
    networks: [observer]

  viewer:
    <<: *container
    command: [commonwatt, view, /market, --host, 0.0.0.0, --port, "${COMMONWATT_PORT:-8000}"]
    volumes: [".:/market:ro"]
    restart: "on-failure:10"
    depends_on: [broker]
    networks: [observer]
    ports: ["127.0.0.1:${COMMONWATT_PORT:-8000}:${COMMONWATT_PORT:-8000}"]
    healthcheck:
      test: [CMD, python, -Sc, "import urllib.request as u; u.urlopen('http://127.0.0.1:${COMMONWATT_PORT:-8000}/health')"]
      interval: 10s
      start_period: 60s

  trace:
    <<: *tool
    entrypoint: [commonwatt, trace, /market]

  audit:
    <<: *tool
    entrypoint: [commonwatt, audit, /market]

%parties