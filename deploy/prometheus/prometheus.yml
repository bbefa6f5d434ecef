# Scrapes Sluice, and evaluates its alerts. Paths are relative to this file.
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: sluice  # alerts.yml and the dashboard know the controllers by this name
    authorization:
      credentials_file: sluice.token  # a copy of the controller's --read-token-file
    # If the controller has --tls-cert:
    # scheme: https
    # tls_config: {ca_file: ca.pem}
    static_configs:
      # List each standby too. It shows as down until it leads.
      - targets: ["127.0.0.1:8080"]
