# Alert rules for Prometheus, over the metrics of Parley's controllers and agents.
groups:
  - name: parley
    rules:
      - alert: ParleyGuaranteeMissed
        expr: max by (service, direction, scope) (rate(parley_service_starved_seconds_total[5m])) > 0.2
        for: 5m
        labels: {severity: page}
        annotations:
          summary: "{{ $labels.service }} is hungry and below its {{ $labels.scope }} guarantee"
          description: "Run: parley explain {{ $labels.service }} --direction {{ $labels.direction }}"
      - alert: ParleyOverLimit
        expr: max by (service, direction) (rate(parley_service_over_limit_seconds_total[3m])) > 0.2
        labels: {severity: page}
        annotations:
          summary: "{{ $labels.service }} is well over its {{ $labels.direction }} limit"
          description: "Run: parley explain {{ $labels.service }} --direction {{ $labels.direction }}"
      - alert: ParleyUnderGuarantee
        expr: max by (service, direction) (rate(parley_service_under_guarantee_seconds_total[3m])) > 0.2
        labels: {severity: page}
        annotations:
          summary: "{{ $labels.service }} gets well under its {{ $labels.direction }} guarantee"
          description: "Run: parley explain {{ $labels.service }} --direction {{ $labels.direction }}"
      - alert: ParleyUnseenTraffic
        expr: parley_agent_unseen_bytes_per_second > 0
        for: 1m
        labels: {severity: page}
        annotations:
          summary: "{{ $labels.direction }} traffic at {{ $labels.instance }} escapes the agent"
          description: "Run: parley status, and parley doctor on that host"
      - alert: ParleyFeedbackLost
        expr: parley_agent_feedback_lost_per_second > 0
        for: 1m
        labels: {severity: page}
        annotations:
          summary: "The agent at {{ $labels.instance }} cannot send feedback, so its rx limits drop packets instead of slowing senders"
          description: "Run: parley status"
      # The rules above tell more of over_limit and under_guarantee.
      - alert: ParleyCritical
        expr: max by (code) (parley_warnings{severity="critical", code!~"over_limit|under_guarantee"}) > 0
        for: 2m
        labels: {severity: page}
        annotations:
          summary: "Parley reports {{ $labels.code }}"
          description: "Run: parley status"
      - alert: ParleyNoRounds
        expr: sum(rate(parley_rounds_total[2m])) == 0 or absent(parley_rounds_total)
        for: 2m
        labels: {severity: page}
        annotations:
          summary: No controller computes shares, so only the hosts' own policies hold
      - alert: ParleyAgentAlone
        expr: parley_agent_granted == 0 or parley_agent_shaping == 0
        for: 5m
        labels: {severity: ticket}
        annotations:
          summary: "The agent at {{ $labels.instance }} has no controller, or cannot shape"
      - alert: ParleyUnclassifiedTraffic
        expr: >-
          sum by (direction) (rate(parley_unclassified_bytes_total[30m]))
          > 0.2 * sum by (direction) (rate(parley_service_bytes_total[30m]))
          and sum by (direction) (rate(parley_unclassified_bytes_total[30m])) > 1e6
        for: 1h
        labels: {severity: ticket}
        annotations:
          summary: "More than a fifth of the {{ $labels.direction }} traffic matches no service"
