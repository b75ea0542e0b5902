rule_files: [../../../examples/alerts.yml]
tests:
  - interval: 1m
    input_series:
      - {series: 'parley_service_starved_seconds_total{service="storage",direction="tx",scope="rack"}', values: 0+30x20}
      - {series: 'parley_service_starved_seconds_total{service="batch",direction="tx",scope="rack"}', values: 0+1x20}
      - {series: parley_rounds_total, values: 0+60x20}
    alert_rule_test:
      - {eval_time: 15m, alertname: ParleyNoRounds}
      - eval_time: 15m
        alertname: ParleyGuaranteeMissed
        exp_alerts:
          - exp_labels: {severity: page, service: storage, direction: tx, scope: rack}
            exp_annotations:
              summary: storage is hungry and below its rack guarantee
              description: "Run: parley explain storage --direction tx"
