# For `promtool test rules`. Four pairs have an instance of the same name.
rule_files: [../../etc/prometheus/alerts.yml]
tests:
  - interval: 1m
    input_series:
      - series: 'keepalived_vrrp_state{pair="fine",instance="a",name="A",state="MASTER"}'
        values: 1x5
      - series: 'keepalived_vrrp_state{pair="fine",instance="b",name="A",state="MASTER"}'
        values: 0x5
      - series: 'keepalived_vrrp_state{pair="split",instance="c",name="A",state="MASTER"}'
        values: 1x5
      - series: 'keepalived_vrrp_state{pair="split",instance="d",name="A",state="MASTER"}'
        values: 1x5
      - series: 'keepalived_vrrp_state{pair="empty",instance="e",name="A",state="MASTER"}'
        values: 0x5
      - series: 'up{job="keepalived",pair="fine",instance="a"}'
        values: 1x5
      - series: 'up{job="keepalived",pair="dead",instance="g"}'
        values: 0x5
      - series: 'keepalived_problems{instance="a",kind="mail",severity="warning"}'
        values: 1x5
      - series: 'keepalived_problems{instance="a",kind="fault",severity="critical"}'
        values: 0x5
      - series: 'keepalived_vrrp_yielded{instance="b",name="A"}'
        values: 1x400
    alert_rule_test:
      - alertname: KeepalivedNoMaster
        eval_time: 3m
        exp_alerts:
          - exp_labels: { pair: empty, name: A, severity: critical }
            exp_annotations:
              summary: No router of empty is known to be master of A
      - alertname: KeepalivedTwoMasters
        eval_time: 3m
        exp_alerts:
          - exp_labels: { pair: split, name: A, severity: critical }
            exp_annotations:
              summary: Several routers of split are master of A
      - alertname: KeepalivedPairDown
        eval_time: 3m
        exp_alerts:
          - exp_labels: { pair: dead, severity: critical }
            exp_annotations:
              summary: No router of dead answers
      - alertname: KeepalivedRouterDown
        eval_time: 3m
        exp_alerts:
          - exp_labels: { job: keepalived, pair: dead, instance: g, severity: warning }
            exp_annotations:
              summary: g does not answer
      - alertname: KeepalivedProblem
        eval_time: 3m
        exp_alerts:
          - exp_labels: { instance: a, kind: mail, severity: warning }
            exp_annotations:
              summary: a has the problem mail; keepalivedctl status gives the remedy
      - alertname: KeepalivedYieldForgotten
        eval_time: 390m
        exp_alerts:
          - exp_labels: { instance: b, name: A, severity: warning }
            exp_annotations:
              summary: A on b is still yielded
