#!/usr/bin/env bash
# Install the Debian packages named, or by default those that the tests need and this machine lacks.
set -euo pipefail
PATH=$PATH:/usr/sbin

missing=("$@")
if [ $# -eq 0 ]; then
  for pair in mosquitto:mosquitto mosquitto_pub:mosquitto-clients influxd:influxdb chromium:chromium \
    systemd-analyze:systemd openssl:openssl curl:curl; do
    command -v "${pair%%:*}" >/dev/null || missing+=("${pair##*:}")
  done
fi
[ ${#missing[@]} -gt 0 ] || exit 0

if [ "$(id -u)" -ne 0 ] || ! command -v apt-get >/dev/null; then
  echo "Some programs are missing. On Debian, run:" >&2
  echo "  sudo apt-get install --no-install-recommends ${missing[*]}" >&2
  exit 1
fi
apt-get update -qq
DEBIAN_FRONTEND=noninteractive apt-get install -qq -y --no-install-recommends "${missing[@]}"
