# An origin, three nodes, Prometheus and Grafana, all published on loopback only.
#
#   export CLOSER_CLUSTER_SECRET=$(openssl rand -hex 32) CLOSER_ADMIN_TOKEN=$(openssl rand -hex 32)
#   docker compose up --build
#
#   http://127.0.0.1:8081/clip/manifest.mpd    a title; the other nodes are on 8082 and 8083
#   http://127.0.0.1:9091/admin/placement      any user name, and the token as the password
#   http://127.0.0.1:3000/d/closer             the dashboard

x-node: &node
  build: ../..
  restart: unless-stopped
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  # Longer than drain_timeout.
  stop_grace_period: 40s
  depends_on: [origin]
  environment:
    CLOSER_CONFIG: /etc/closer/closer.toml
    CLOSER_ADMIN_URL: http://127.0.0.1:9090
    CLOSER_CLUSTER_SECRET: ${CLOSER_CLUSTER_SECRET:?make one with openssl rand -hex 32}
    CLOSER_ADMIN_TOKEN: ${CLOSER_ADMIN_TOKEN:?make one with openssl rand -hex 32}

services:
  origin:
    image: nginx:1.28-alpine
    volumes: ["../../src/tools/demo/clip:/usr/share/nginx/html/clip:ro"]

  edge-1:
    <<: *node
    command: [serve, --node, edge-1]
    ports: ["127.0.0.1:8081:8080", "127.0.0.1:9091:9090"]
    volumes: ["./closer.toml:/etc/closer/closer.toml:ro", "edge-1:/var/cache/closer"]

  edge-2:
    <<: *node
    command: [serve, --node, edge-2]
    ports: ["127.0.0.1:8082:8080", "127.0.0.1:9092:9090"]
    volumes: ["./closer.toml:/etc/closer/closer.toml:ro", "edge-2:/var/cache/closer"]

  edge-3:
    <<: *node
    command: [serve, --node, edge-3]
    ports: ["127.0.0.1:8083:8080", "127.0.0.1:9093:9090"]
    volumes: ["./closer.toml:/etc/closer/closer.toml:ro", "edge-3:/var/cache/closer"]

  prometheus:
    image: prom/prometheus:v3.5.0
    ports: ["127.0.0.1:9090:9090"]
    volumes: ["../../dashboards/prometheus:/etc/prometheus:ro"]

  grafana:
    image: grafana/grafana:12.1.0
    ports: ["127.0.0.1:3000:3000"]
    depends_on: [prometheus]
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_SECURITY_ADMIN_PASSWORD: ${CLOSER_ADMIN_TOKEN:?make one with openssl rand -hex 32}
    volumes:
      - ../../dashboards/grafana/provisioning:/etc/grafana/provisioning:ro
      - ../../dashboards/grafana/closer.json:/var/lib/grafana/dashboards/closer.json:ro

volumes:
  edge-1:
  edge-2:
  edge-3:
