# Mosquitto, packwatch, InfluxDB 2 and Grafana on one host. See docs/deploy.md.
#
#     ./make-env.sh bus-7 shed     # passwords for the stack, and for a gateway per pack
#     docker compose up --detach
name: packwatch

x-service: &service
  restart: unless-stopped
  security_opt: ["no-new-privileges:true"]
  logging:
    driver: local

services:
  mosquitto:
    <<: *service
    image: eclipse-mosquitto:2.0.22
    user: mosquitto
    cap_drop: [ALL]
    command: [sh, /start.sh]
    environment:
      MQTT_PASSWORD: ${MQTT_PASSWORD:?run ./make-env.sh}
      MQTT_GATEWAYS: ${MQTT_GATEWAYS:-}
    ports: ["${MQTT_ADDRESS:-127.0.0.1}:1883:1883"]
    # Owned by the image's user: at a restart, an older runc replaces the mode with that of the mount point.
    tmpfs: ["/mosquitto/secrets:uid=1883,gid=1883,mode=700"]
    volumes:
      - ./compose/start-mosquitto.sh:/start.sh:ro
      - ./mosquitto:/mosquitto/config:ro
      - mosquitto:/mosquitto/data

  packwatch:
    <<: *service
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    command: [run, --config, /etc/packwatch/packwatch.toml]
    depends_on: [mosquitto, influxdb]
    read_only: true
    cap_drop: [ALL]
    stop_grace_period: 60s
    environment:
      PACKWATCH_BROKER_PASSWORD: ${MQTT_PASSWORD:?run ./make-env.sh}
      PACKWATCH_INFLUX_PASSWORD: ${INFLUX_WRITE_PASSWORD:?run ./make-env.sh}
      PACKWATCH_HTTP_PASSWORD: ${PAGE_PASSWORD:?run ./make-env.sh}
      PACKWATCH_NOTIFY_URLS: ${NOTIFY_URLS:-}
    ports: ["${WEB_ADDRESS:-127.0.0.1}:8080:8080"]
    tmpfs: [/tmp]
    volumes:
      - ./compose/packwatch:/etc/packwatch:ro
      - packwatch:/var/lib/packwatch
      - packwatch-cache:/var/cache/packwatch

  influxdb:
    <<: *service
    image: influxdb:2.7.12
    environment:
      DOCKER_INFLUXDB_INIT_MODE: setup
      DOCKER_INFLUXDB_INIT_ORG: packwatch
      DOCKER_INFLUXDB_INIT_BUCKET: packwatch
      DOCKER_INFLUXDB_INIT_USERNAME: admin
      DOCKER_INFLUXDB_INIT_PASSWORD: ${INFLUX_ADMIN_PASSWORD:?run ./make-env.sh}
      INFLUX_WRITE_PASSWORD: ${INFLUX_WRITE_PASSWORD:?run ./make-env.sh}
      INFLUX_READ_PASSWORD: ${INFLUX_READ_PASSWORD:?run ./make-env.sh}
      INFLUXD_REPORTING_DISABLED: "true"
    ports: ["127.0.0.1:8086:8086"]
    volumes:
      - ./compose/add-influxdb-users.sh:/docker-entrypoint-initdb.d/add-users.sh:ro
      - influxdb:/var/lib/influxdb2
      - influxdb-config:/etc/influxdb2

  grafana:
    <<: *service
    image: grafana/grafana:12.3.1
    depends_on: [influxdb]
    cap_drop: [ALL]
    environment:
      GF_SECURITY_ADMIN_PASSWORD: ${GRAFANA_PASSWORD:?run ./make-env.sh}
      GF_SECURITY_SECRET_KEY: ${GRAFANA_SECRET_KEY:?run ./make-env.sh}
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/fleet.json
      INFLUX_READ_PASSWORD: ${INFLUX_READ_PASSWORD:?run ./make-env.sh}
    ports: ["${WEB_ADDRESS:-127.0.0.1}:3000:3000"]
    volumes:
      - ./grafana/provisioning:/etc/grafana/provisioning:ro
      - ./grafana/dashboards:/etc/grafana/dashboards:ro
      - grafana:/var/lib/grafana

volumes:
  grafana:
  influxdb:
  influxdb-config:
  mosquitto:
  packwatch:
  packwatch-cache:
