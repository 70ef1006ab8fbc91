apiVersion: 1
providers:
  - name: packwatch
    type: file
    folder: packwatch
    options:
      path: /etc/grafana/dashboards
