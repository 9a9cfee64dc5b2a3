apiVersion: 1
providers:
  - name: packtwin
    type: file
    options:
      path: /etc/grafana/dashboards
