apiVersion: 1
providers:
  - name: closer
    type: file
    options:
      # The folder that closer.json is put in.
      path: /var/lib/grafana/dashboards
