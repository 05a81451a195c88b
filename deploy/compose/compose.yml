# To try streamid on one machine: GRAFANA_PASSWORD=… docker compose up --build
# Every port is on loopback, and this broker asks for no password. For PMUs on a network, use ../mosquitto.
name: streamid

services:
  streamid:
    build: {context: ../.., dockerfile: deploy/Containerfile}
    init: true
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    restart: unless-stopped
    depends_on: [mosquitto]
    ports: ["127.0.0.1:9464:9464"]
    tmpfs: [/tmp]
    volumes:
      - ./config.toml:/etc/streamid/config.toml:ro
      - streamid:/var/lib/streamid

  mosquitto:
    image: eclipse-mosquitto:2
    restart: unless-stopped
    ports: ["127.0.0.1:1883:1883"]
    volumes:
      - ./mosquitto.conf:/mosquitto/config/mosquitto.conf:ro
      - mosquitto:/mosquitto/data

  prometheus:
    image: prom/prometheus:v2.53.0
    restart: unless-stopped
    ports: ["127.0.0.1:9090:9090"]
    volumes:
      - ../prometheus:/etc/prometheus:ro
      - prometheus:/prometheus

  grafana:
    image: grafana/grafana:11.1.0
    restart: unless-stopped
    environment:
      GF_SECURITY_ADMIN_PASSWORD: ${GRAFANA_PASSWORD:?set GRAFANA_PASSWORD}
      GF_ANALYTICS_REPORTING_ENABLED: "false"
    ports: ["127.0.0.1:3000:3000"]
    volumes:
      - ../grafana/datasources.yml:/etc/grafana/provisioning/datasources/streamid.yml:ro
      - ../grafana/dashboards.yml:/etc/grafana/provisioning/dashboards/streamid.yml:ro
      - ../grafana/streamid.json:/etc/grafana/dashboards/streamid.json:ro
      - grafana:/var/lib/grafana

volumes: {streamid: {}, mosquitto: {}, prometheus: {}, grafana: {}}
