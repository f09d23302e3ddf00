name: wattahead
slug: wattahead
version: "0.1.0"
description: Forecasts and appliance alerts from a home's MQTT power meters
arch: [aarch64, amd64]
startup: application
services: ["mqtt:want"]
map:
  - type: addon_config
    read_only: false
ports:
  8650/tcp: 8650
ports_description:
  8650/tcp: The status page and the feeds, once web_token is set
webui: http://[HOST]:[PORT:8650]/
options: {}
schema:
  web_token: password?
  import_flags: str?
