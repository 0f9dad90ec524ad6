# Alert rules for Prometheus. Scrape every router in the job "keepalived", and give the routers of one pair
# the same label "pair", since unrelated pairs often have instances of the same name:
#
#   - job_name: keepalived
#     static_configs:
#       - targets: [lb1:9650, lb2:9650]
#         labels: { pair: web }
groups:
  - name: keepalived
    rules:
      - alert: KeepalivedNoMaster
        expr: >-
          sum by (pair, name) (keepalived_vrrp_state{state="MASTER"}) == 0
        for: 30s
        labels:
          severity: critical
        annotations:
          summary: "No router of {{ $labels.pair }} is known to be master of {{ $labels.name }}"
      - alert: KeepalivedTwoMasters
        expr: >-
          sum by (pair, name) (keepalived_vrrp_state{state="MASTER"}) > 1
        for: 30s
        labels:
          severity: critical
        annotations:
          summary: "Several routers of {{ $labels.pair }} are master of {{ $labels.name }}"
      - alert: KeepalivedPairDown
        expr: >-
          max by (pair) (up{job="keepalived"}) == 0
        for: 30s
        labels:
          severity: critical
        annotations:
          summary: "No router of {{ $labels.pair }} answers"
      - alert: KeepalivedRouterDown
        expr: >-
          up{job="keepalived"} == 0
        for: 2m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} does not answer"
      # It has the problem's own severity.
      - alert: KeepalivedProblem
        expr: >-
          keepalived_problems > 0
        for: 1m
        annotations:
          summary: "{{ $labels.instance }} has the problem {{ $labels.kind }}; keepalivedctl status gives the remedy"
      - alert: KeepalivedYieldForgotten
        expr: >-
          keepalived_vrrp_yielded == 1
        for: 6h
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.name }} on {{ $labels.instance }} is still yielded"
