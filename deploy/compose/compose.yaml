# A whole dynrep on one machine, to try it: ./make-secrets.sh && docker compose up --build
name: dynrep

x-dynrep: &dynrep
  image: dynrep:0.1.0
  pull_policy: never
  restart: unless-stopped
  init: true
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-config: &config ./dynrep.toml:/etc/dynrep/dynrep.toml:ro

x-agent: &agent
  <<: *dynrep
  depends_on: [kafka, mosquitto]
  healthcheck:
    test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:8700/healthz')"]
    interval: 5s
    start_period: 60s

services:
  kafka:
    image: apache/kafka:4.4.0
    restart: unless-stopped
    environment:
      KAFKA_NODE_ID: 1
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_LISTENERS: PLAINTEXT://0.0.0.0:9092,CONTROLLER://127.0.0.1:9093
      KAFKA_ADVERTISED_LISTENERS: PLAINTEXT://kafka:9092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: PLAINTEXT:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@127.0.0.1:9093
      KAFKA_LOG_DIRS: /var/lib/kafka/data
      KAFKA_AUTO_CREATE_TOPICS_ENABLE: "true"
      KAFKA_NUM_PARTITIONS: 4
      KAFKA_OFFSETS_TOPIC_NUM_PARTITIONS: 1
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: 1
      KAFKA_GROUP_INITIAL_REBALANCE_DELAY_MS: 0
    volumes: ["kafka:/var/lib/kafka/data"]

  mosquitto:
    image: eclipse-mosquitto:2.0
    restart: unless-stopped
    user: "1883:1883"
    entrypoint: [sh, /opt/start-mosquitto.sh]
    command: [controller@dynrep, us, eu, edge]
    tmpfs: ["/etc/mosquitto:uid=1883,gid=1883,mode=0700"]
    volumes:
      - ./start-mosquitto.sh:/opt/start-mosquitto.sh:ro
      - ../mosquitto/mosquitto.conf:/etc/mosquitto/mosquitto.conf:ro
      - ../mosquitto/acl:/etc/mosquitto/acl:ro
    secrets:
      - mqtt-controller
      - mqtt-us
      - mqtt-eu
      - mqtt-edge
      - { source: mqtt-certificate, target: /etc/mosquitto/tls/ca.pem }
      - { source: mqtt-certificate, target: /etc/mosquitto/tls/server.pem }
      - { source: mqtt-key, target: /etc/mosquitto/tls/server.key }

  postgres:
    image: postgres:17
    restart: unless-stopped
    environment:
      POSTGRES_USER: dynrep
      POSTGRES_DB: dynrep
      POSTGRES_PASSWORD_FILE: /run/secrets/postgres-password
    volumes: ["postgres:/var/lib/postgresql/data"]
    secrets: [postgres-password]

  # Add a second with --scale controller=2.
  controller:
    <<: *dynrep
    build: { context: ../.., dockerfile: deploy/Dockerfile }
    command: [run, --config, /etc/dynrep/dynrep.toml]
    environment:
      DYNREP_MQTT__USERNAME: controller@dynrep
      DYNREP_MQTT__PASSWORD_FILE: /run/secrets/mqtt-controller
    volumes: [*config]
    secrets: [catalog-url, mqtt-certificate, mqtt-controller, agent-token] # the last is for `dynrep verify`
    depends_on: [kafka, mosquitto, postgres]
    healthcheck:
      test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:9464/readyz')"]
      interval: 5s
      start_period: 120s

  audit:
    <<: *dynrep
    command: [audit, --config, /etc/dynrep/dynrep.toml]
    volumes: [*config]
    secrets: [catalog-url]
    depends_on:
      controller: { condition: service_healthy }

  agent-us:
    <<: *agent
    command: [agent, --config, /etc/dynrep/dynrep.toml, --site, us]
    environment:
      DYNREP_MQTT__USERNAME: us
      DYNREP_MQTT__PASSWORD_FILE: /run/secrets/mqtt-us
    volumes: [*config, "us:/var/lib/dynrep"]
    secrets: [agent-token, client-token, mqtt-certificate, mqtt-us, s3-secret]
    ports: ["127.0.0.1:9000:9000"]

  agent-eu:
    <<: *agent
    command: [agent, --config, /etc/dynrep/dynrep.toml, --site, eu]
    environment:
      DYNREP_MQTT__USERNAME: eu
      DYNREP_MQTT__PASSWORD_FILE: /run/secrets/mqtt-eu
    volumes: [*config, "eu:/var/lib/dynrep"]
    secrets: [agent-token, client-token, mqtt-certificate, mqtt-eu, s3-secret]
    ports: ["127.0.0.1:9001:9000"]

  agent-edge:
    <<: *agent
    command: [agent, --config, /etc/dynrep/dynrep.toml, --site, edge]
    environment:
      DYNREP_MQTT__USERNAME: edge
      DYNREP_MQTT__PASSWORD_FILE: /run/secrets/mqtt-edge
    volumes: [*config, "edge:/var/lib/dynrep"]
    secrets: [agent-token, client-token, mqtt-certificate, mqtt-edge, s3-secret]
    ports: ["127.0.0.1:9002:9000"]

  load:
    <<: *dynrep
    restart: "no" # if it ends, it has found something
    command: [load, --config, /etc/dynrep/dynrep.toml]
    volumes: [*config]
    secrets: [client-token]
    depends_on:
      controller: { condition: service_healthy }
      agent-us: { condition: service_healthy }
      agent-eu: { condition: service_healthy }
      agent-edge: { condition: service_healthy }

  prometheus:
    image: prom/prometheus:v3.5.0
    restart: unless-stopped
    command:
      - --config.file=/etc/prometheus/prometheus.yml
      - --storage.tsdb.path=/prometheus
      - --web.listen-address=0.0.0.0:9090
    ports: ["127.0.0.1:9090:9090"]
    volumes:
      - ./prometheus.yml:/etc/prometheus/prometheus.yml:ro
      - ../prometheus/alerts.yml:/etc/prometheus/alerts.yml:ro
      - prometheus:/prometheus

  grafana:
    image: grafana/grafana:12.1.0
    restart: unless-stopped
    environment:
      GF_SECURITY_ADMIN_PASSWORD__FILE: /run/secrets/grafana-password
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/dynrep.json
      GF_ANALYTICS_REPORTING_ENABLED: "false"
    ports: ["127.0.0.1:3000:3000"]
    volumes:
      - ../grafana/provisioning/datasources:/etc/grafana/provisioning/datasources:ro
      - ../grafana/provisioning/dashboards:/etc/grafana/provisioning/dashboards:ro
      - ../grafana/dashboards:/etc/grafana/dashboards:ro
    secrets: [grafana-password]
    depends_on: [prometheus]

volumes:
  kafka:
  postgres:
  prometheus:
  us:
  eu:
  edge:

secrets:
  agent-token: { file: secrets/agent-token }
  catalog-url: { file: secrets/catalog-url }
  client-token: { file: secrets/client-token }
  grafana-password: { file: secrets/grafana-password }
  mqtt-certificate: { file: secrets/mqtt-certificate }
  mqtt-controller: { file: secrets/mqtt-controller }
  mqtt-edge: { file: secrets/mqtt-edge }
  mqtt-eu: { file: secrets/mqtt-eu }
  mqtt-key: { file: secrets/mqtt-key }
  mqtt-us: { file: secrets/mqtt-us }
  postgres-password: { file: secrets/postgres-password }
  s3-secret: { file: secrets/s3-secret }
