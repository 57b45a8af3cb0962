# Put in your own sites, prices and addresses. docs/deploy.md shows how to make the secrets.
apiVersion: v1
kind: ConfigMap
metadata:
  name: dynrep
  labels: { app.kubernetes.io/name: dynrep }
data:
  dynrep.toml: |
    origin = "us"

    [prices]
    transfer = 0.02

    [sites.us]
    storage = 0.023
    store = "/var/lib/dynrep"
    url = "https://us.example.com:8700"
    s3_url = "https://us.example.com:9000"

    [sites.edge]
    storage = 0.05
    url = "https://edge.example.com:8700"
    s3_url = "https://edge.example.com:9000"

    [kafka]
    bootstrap_servers = "kafka.example.com:9093"
    ca_file = "/etc/dynrep/secrets/ca.pem"
    sasl_mechanism = "SCRAM-SHA-512"
    username = "dynrep"
    password_file = "/etc/dynrep/secrets/kafka-password"

    [mqtt]
    host = "mqtt.example.com"
    port = 8883
    ca_file = "/etc/dynrep/secrets/ca.pem"
    password_file = "/etc/dynrep/secrets/mqtt-password"

    [catalog]
    url_file = "/etc/dynrep/secrets/catalog-url"

    [audit]
    enabled = false # audit.yaml runs it
    metrics_port = 9465

    [metrics]
    host = "0.0.0.0"
    port = 9464

    [agent]
    host = "0.0.0.0"
    port = 8700
    token_file = "/etc/dynrep/secrets/agent-token"
    client_token_file = "/etc/dynrep/secrets/client-token"
    ca_file = "/etc/dynrep/secrets/ca.pem"
    cert_file = "/etc/dynrep/secrets/tls.pem"
    key_file = "/etc/dynrep/secrets/tls.key"

    [s3]
    access_key_id = "dynrep"
    secret_access_key_file = "/etc/dynrep/secrets/s3-secret"

    [log]
    format = "json"
