global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  # One job for each cluster. The alerts expect its name to begin with "closer".
  - job_name: closer
    # Each node's admin_listen address, or its listen address if it has none. No token is needed.
    static_configs:
      - targets: ["edge-1:9090", "edge-2:9090", "edge-3:9090"]
    # With peer_dns, the same name finds the nodes:
    # dns_sd_configs:
    #   - {names: [closer-nodes.default.svc.cluster.local], type: A, port: 9090}
