#!/bin/sh
# Runs at InfluxDB's first start: packwatch may only write the bucket, and Grafana may only read it.
# These are logins of the 1.x API, whose passwords can be chosen beforehand, unlike tokens.
set -eu
bucket=$DOCKER_INFLUXDB_INIT_BUCKET_ID
influx v1 dbrp create --bucket-id "$bucket" --db packwatch --rp standard --default
influx v1 auth create --username packwatch --password "$INFLUX_WRITE_PASSWORD" --write-bucket "$bucket"
influx v1 auth create --username grafana --password "$INFLUX_READ_PASSWORD" --read-bucket "$bucket"
