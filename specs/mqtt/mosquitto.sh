#!/bin/sh
# Usage: mosquitto.sh PORT [SETTING...]
# Runs a throwaway Mosquitto on the loopback interface. Each SETTING is a line of mosquitto.conf.
set -eu
PATH=$PATH:/usr/sbin:/usr/local/sbin
command -v mosquitto >/dev/null || {
  echo "mosquitto is not installed; try: sudo apt-get install mosquitto" >&2
  exit 127
}

port=$1
shift
config=$(mktemp)
# Without `user`, a Mosquitto started by root changes to an account that may not read the caller's files.
printf '%s\n' "user root" "listener $port 127.0.0.1" "allow_anonymous true" "set_tcp_nodelay true" \
  "connection_messages false" "$@" >"$config"
exec 3<"$config"
rm "$config"
exec mosquitto -c /dev/fd/3
