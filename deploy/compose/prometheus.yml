global:
  scrape_interval: 5s
  evaluation_interval: 15s

rule_files: [/etc/prometheus/alerts.yml]

scrape_configs:
  # The dashboard and the alerts take one job for one deployment: its controllers and its audit.
  - job_name: dynrep
    static_configs:
      # With several controllers the name leads to any of them, and each exports the same totals.
      - targets: ["controller:9464", "audit:9465"]

  # The dashboard looks for the agents under that job's name and "-agents".
  - job_name: dynrep-agents
    static_configs:
      - targets: ["agent-us:8700", "agent-eu:8700", "agent-edge:8700"]
