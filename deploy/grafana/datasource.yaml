apiVersion: 1
datasources:
  - name: packtwin
    uid: packtwin
    type: influxdb
    access: proxy
    url: http://influxdb:8086
    isDefault: true
    jsonData:
      version: Flux
      organization: packtwin
      defaultBucket: packtwin
    secureJsonData:
      token: $INFLUX_TOKEN
