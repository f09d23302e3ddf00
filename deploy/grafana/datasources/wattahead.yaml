apiVersion: 1

datasources:
  - name: wattahead
    type: influxdb
    access: proxy
    url: $INFLUXDB_URL  # from Grafana's environment, or write the address here
    jsonData:
      dbName: wattahead
      httpMode: POST
      timeInterval: 1m
