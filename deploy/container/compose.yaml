# docker compose --file deploy/container/compose.yaml up
# The console is then at http://127.0.0.1:9555, Prometheus at :9090, and Grafana at :3000.

name: thetamle

x-thetamle: &thetamle
  build:
    context: ../..
    dockerfile: deploy/container/Dockerfile
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  restart: unless-stopped

services:
  simulator:
    <<: *thetamle
    command: [simulate, "--set=input.endpoint=tcp://0.0.0.0:5555"]
    healthcheck: {disable: true}

  thetamle:
    <<: *thetamle
    command:
      - run
      - --set=input.endpoint=tcp://simulator:5555
      - --set=output.endpoint=tcp://*:5556
      - --set=http.listen=0.0.0.0:9555
      - --set=log.format=json
    ports: ["127.0.0.1:5556:5556", "127.0.0.1:9555:9555"]
    volumes: ["kernels:/var/cache/thetamle"]

  prometheus:
    image: prom/prometheus:v3.5.0
    ports: ["127.0.0.1:9090:9090"]
    volumes:
      - ../prometheus/prometheus.yml:/etc/prometheus/prometheus.yml:ro
      - ../prometheus/alerts.yml:/etc/prometheus/alerts.yml:ro
      - ./targets.yml:/etc/prometheus/targets.yml:ro

  grafana:
    image: grafana/grafana:12.1.0
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/thetamle.json
    ports: ["127.0.0.1:3000:3000"]
    volumes:
      - ../grafana/dashboard.json:/etc/grafana/thetamle.json:ro
      - ./datasource.yml:/etc/grafana/provisioning/datasources/prometheus.yml:ro

volumes:
  kernels:
