rule_files: [../../../examples/alerts.yml]
tests:
  - interval: 1m
    input_series:
      - {series: 'parley_service_starved_seconds_total{service="storage",direction="tx",scope="rack"}', values: 0+30x20}
      - {series: 'parley_service_starved_seconds_total{service="batch",direction="tx",scope="rack"}', values: 0+1x20}
      - {series: parley_rounds_total, values: 0+60x20}
      - {series: 'parley_service_over_limit_seconds_total{service="batch",direction="rx"}', values: 0+0x10 60+60x10}
      - {series: 'parley_service_over_limit_seconds_total{service="storage",direction="rx"}', values: 0+0x20}
      - {series: 'parley_service_under_guarantee_seconds_total{service="storage",direction="rx"}', values: 0+0x10 60+60x10}
      - {series: 'parley_agent_unseen_bytes_per_second{instance="h11:7681",direction="tx"}', values: 0+0x10 1000000+0x10}
      - {series: 'parley_agent_feedback_lost_per_second{instance="h11:7681"}', values: 0+0x10 40+0x10}
    alert_rule_test:
      - {eval_time: 15m, alertname: ParleyNoRounds}
      - {eval_time: 9m, alertname: ParleyOverLimit}
      - {eval_time: 9m, alertname: ParleyUnderGuarantee}
      - {eval_time: 9m, alertname: ParleyUnseenTraffic}
      - {eval_time: 9m, alertname: ParleyFeedbackLost}
      - eval_time: 15m
        alertname: ParleyOverLimit
        exp_alerts:
          - exp_labels: {severity: page, service: batch, direction: rx}
            exp_annotations:
              summary: batch is well over its rx limit
              description: "Run: parley explain batch --direction rx"
      - eval_time: 15m
        alertname: ParleyUnderGuarantee
        exp_alerts:
          - exp_labels: {severity: page, service: storage, direction: rx}
            exp_annotations:
              summary: storage gets well under its rx guarantee
              description: "Run: parley explain storage --direction rx"
      - eval_time: 15m
        alertname: ParleyUnseenTraffic
        exp_alerts:
          - exp_labels: {severity: page, instance: "h11:7681", direction: tx}
            exp_annotations:
              summary: "tx traffic at h11:7681 escapes the agent"
              description: "Run: parley status, and parley doctor on that host"
      - eval_time: 15m
        alertname: ParleyFeedbackLost
        exp_alerts:
          - exp_labels: {severity: page, instance: "h11:7681"}
            exp_annotations:
              summary: "The agent at h11:7681 cannot send feedback, so its rx limits drop packets instead of slowing senders"
              description: "Run: parley status"
      - eval_time: 15m
        alertname: ParleyGuaranteeMissed
        exp_alerts:
          - exp_labels: {severity: page, service: storage, direction: tx, scope: rack}
            exp_annotations:
              summary: storage is hungry and below its rack guarantee
              description: "Run: parley explain storage --direction tx"
