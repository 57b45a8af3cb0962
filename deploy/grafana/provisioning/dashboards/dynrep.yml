apiVersion: 1
providers:
  - name: dynrep
    type: file
    options:
      path: /etc/grafana/dashboards
