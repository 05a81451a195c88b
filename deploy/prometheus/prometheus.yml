global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - rules.yml

scrape_configs:
  # The rules and the dashboard rely on this job's name, and on the label `feeder`.
  - job_name: streamid
    static_configs:
      - targets: ["streamid:9464"]
        labels: {feeder: north}
