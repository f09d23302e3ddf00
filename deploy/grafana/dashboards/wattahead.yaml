apiVersion: 1

providers:
  - name: wattahead
    type: file
    allowUiUpdates: true
    options:
      path: /etc/grafana/provisioning/dashboards
