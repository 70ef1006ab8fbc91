apiVersion: 1
datasources:
  - name: packwatch
    uid: packwatch
    type: influxdb
    access: proxy
    url: http://influxdb:8086
    isDefault: true
    basicAuth: true
    basicAuthUser: grafana
    jsonData:
      version: InfluxQL
      dbName: packwatch
      httpMode: POST
    secureJsonData:
      basicAuthPassword: $INFLUX_READ_PASSWORD
