#!/bin/sh
# Writes the Compose stack's .env with random passwords. Each argument is a pack, whose gateway gets a login.
set -eu
env_file=$(dirname "$0")/.env

fail() {
    echo "$1" >&2
    exit 1
}

password() {
    od -An -N24 -tx1 /dev/urandom | tr -d ' \n'
}

# InfluxDB and Grafana take their passwords only at the first start, so new ones would lock the stack out.
[ ! -e "$env_file" ] || fail "$env_file exists and was left as it is. To add a gateway, edit MQTT_GATEWAYS in it."

gateways=
for pack; do
    case $pack in
    packwatch) fail "'packwatch' is the service's own login: give the pack another id." ;;
    '' | [_-]* | *[!A-Za-z0-9_-]*) fail "'$pack' is no pack id: use letters, digits, '-' and '_'." ;;
    esac
    gateways="$gateways $pack:$(password)"
done

umask 077
cat >"$env_file" <<END
# Grafana on port 3000 as admin, the page on 8080 as packwatch, InfluxDB on 8086 as admin.
GRAFANA_PASSWORD=$(password)
PAGE_PASSWORD=$(password)
INFLUX_ADMIN_PASSWORD=$(password)

# The broker's logins for gateways, as pack:password with spaces between them.
MQTT_GATEWAYS='${gateways# }'

# Where alerts go, as Apprise URLs with spaces between them. See docs/commands.md.
NOTIFY_URLS=''

# Where the broker and the two web pages listen. 0.0.0.0 opens them to the network, without TLS.
MQTT_ADDRESS=127.0.0.1
WEB_ADDRESS=127.0.0.1

# Used within the stack.
MQTT_PASSWORD=$(password)
INFLUX_WRITE_PASSWORD=$(password)
INFLUX_READ_PASSWORD=$(password)
GRAFANA_SECRET_KEY=$(password)
END
echo "Wrote $env_file, which holds the passwords."
