# For `promtool test rules`. Each alert is silent at first, and then fires for what it is meant for alone.
rule_files: [../../charts/frappe/files/alerts.yaml]
evaluation_interval: 1m
tests:
  - name: a group without a quorum, but not one that is stopped or unborn
    interval: 1m
    input_series:
      - {series: 'frappe_group_available{group_namespace="shop",group="kv"}', values: 1x4 0x9}
      - {series: 'frappe_group_members{group_namespace="shop",group="kv"}', values: 3x14}
      - {series: 'frappe_group_epoch{group_namespace="shop",group="kv"}', values: 7x14}
      - {series: 'frappe_group_available{group_namespace="shop",group="stopped"}', values: 0x14}
      - {series: 'frappe_group_members{group_namespace="shop",group="stopped"}', values: 0x14}
      - {series: 'frappe_group_epoch{group_namespace="shop",group="stopped"}', values: 7x14}
      - {series: 'frappe_group_available{group_namespace="shop",group="unborn"}', values: 0x14}
      - {series: 'frappe_group_members{group_namespace="shop",group="unborn"}', values: 3x14}
      - {series: 'frappe_group_epoch{group_namespace="shop",group="unborn"}', values: 0x14}
    alert_rule_test:
      - {alertname: FrappeGroupUnavailable, eval_time: 5m, exp_alerts: []}
      - alertname: FrappeGroupUnavailable
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: critical, group_namespace: shop, group: kv}
            exp_annotations: {summary: "shop/kv serves no client."}

  - name: a group that has lost its margin, but not one that never had any
    interval: 1m
    input_series:
      - {series: 'frappe_group_failures_tolerated{group_namespace="shop",group="kv"}', values: 1x4 0x20}
      - {series: 'frappe_group_members{group_namespace="shop",group="kv"}', values: 3x25}
      - {series: 'frappe_group_available{group_namespace="shop",group="kv"}', values: 1x25}
      - {series: 'frappe_group_ready{group_namespace="shop",group="kv"}', values: 0x25}
      - {series: 'frappe_group_failures_tolerated{group_namespace="shop",group="single"}', values: 0x25}
      - {series: 'frappe_group_members{group_namespace="shop",group="single"}', values: 1x25}
      - {series: 'frappe_group_available{group_namespace="shop",group="single"}', values: 1x25}
      - {series: 'frappe_group_ready{group_namespace="shop",group="single"}', values: 0x25}
    alert_rule_test:
      - {alertname: FrappeGroupCannotLoseAVoter, eval_time: 14m, exp_alerts: []}
      - alertname: FrappeGroupCannotLoseAVoter
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: warning, group_namespace: shop, group: kv}
            exp_annotations: {summary: "One more failure would stop shop/kv."}

  - name: a group that stays stalled
    interval: 1m
    input_series:
      - {series: 'frappe_group_stalled{group_namespace="shop",group="kv"}', values: 0x4 1x20}
    alert_rule_test:
      - {alertname: FrappeGroupStalled, eval_time: 14m, exp_alerts: []}
      - alertname: FrappeGroupStalled
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: warning, group_namespace: shop, group: kv}
            exp_annotations: {summary: "shop/kv needs help."}

  - name: a backup that stays due, but not one that is due tomorrow
    interval: 1m
    input_series:
      - {series: 'frappe_group_backup_due_timestamp_seconds{group_namespace="shop",group="kv"}', values: 600x80}
      - {series: 'frappe_group_backup_due_timestamp_seconds{group_namespace="shop",group="daily"}', values: 86400x80}
    alert_rule_test:
      - {alertname: FrappeBackupOverdue, eval_time: 69m, exp_alerts: []}
      - alertname: FrappeBackupOverdue
        eval_time: 71m
        exp_alerts:
          - exp_labels: {severity: warning, group_namespace: shop, group: kv}
            exp_annotations: {summary: "A backup of shop/kv is over an hour late."}

  - name: an archive that fails, by its uploader or by the operator, but not one that stumbles
    interval: 1m
    input_series:
      - {series: 'frappe_archive_failing{group_namespace="shop",group="kv",pod="kv-0"}', values: 0x4 1x20}
      - {series: 'frappe_archive_failing{group_namespace="shop",group="brief",pod="brief-0"}', values: 0x7 1x2 0x14}
      - series: 'frappe_group_problems{group_namespace="bank",group="kv",kind="ArchiveFailed",problem_severity="Warning"}'
        values: 0x4 1x20
    alert_rule_test:
      - {alertname: FrappeArchiveFailing, eval_time: 9m, exp_alerts: []}
      - alertname: FrappeArchiveFailing
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: warning, group_namespace: shop, group: kv}
            exp_annotations: {summary: "The archive of shop/kv is failing."}
          - exp_labels: {severity: warning, group_namespace: bank, group: kv}
            exp_annotations: {summary: "The archive of bank/kv is failing."}
      - {alertname: FrappeGroupWarning, eval_time: 20m, exp_alerts: []}

  - name: a gap in the archive
    interval: 1m
    input_series:
      - series: 'frappe_group_problems{group_namespace="shop",group="kv",kind="ArchiveGap",problem_severity="Warning"}'
        values: 0x4 1x20
    alert_rule_test:
      - {alertname: FrappeArchiveGap, eval_time: 4m, exp_alerts: []}
      - alertname: FrappeArchiveGap
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: warning, group_namespace: shop, group: kv, kind: ArchiveGap, problem_severity: Warning}
            exp_annotations: {summary: "The archive of shop/kv has a gap."}
      - {alertname: FrappeGroupWarning, eval_time: 20m, exp_alerts: []}

  - name: an archive that falls behind, but not in the eyes of a member that is cut off
    interval: 1m
    input_series:
      - {series: 'frappe_archive_lag_seconds{group_namespace="shop",group="kv",pod="kv-0"}', values: 0+60x20}
      - {series: 'frappe_ready{group_namespace="shop",group="kv",pod="kv-0"}', values: 1x20}
      - {series: 'frappe_archive_lag_seconds{group_namespace="bank",group="kv",pod="kv-0"}', values: 0+60x20}
      - {series: 'frappe_ready{group_namespace="bank",group="kv",pod="kv-0"}', values: 0x20}
      - {series: 'frappe_archive_lag_seconds{group_namespace="bank",group="kv",pod="kv-1"}', values: 8x20}
      - {series: 'frappe_ready{group_namespace="bank",group="kv",pod="kv-1"}', values: 1x20}
    alert_rule_test:
      - {alertname: FrappeArchiveBehind, eval_time: 15m, exp_alerts: []}
      - alertname: FrappeArchiveBehind
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: critical, group_namespace: shop, group: kv}
            exp_annotations: {summary: "The archive of shop/kv lacks over 10 minutes of writes."}

  - name: only a standby is left
    interval: 1m
    input_series:
      - {series: 'frappe_operator_active{pod="a"}', values: 1x4 stale}
      - {series: 'frappe_operator_active{pod="b"}', values: 0x25}
    alert_rule_test:
      - {alertname: FrappeOperatorDown, eval_time: 6m, exp_alerts: []}
      - alertname: FrappeOperatorDown
        eval_time: 8m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: "No Frappe operator is acting."}

  - name: a group whose own operator is gone, until no operator is left
    interval: 1m
    input_series:
      - {series: 'frappe_operator_active{pod="other"}', values: 1x9 stale}
      - {series: 'frappe_ready{group_namespace="shop",group="kv",pod="kv-0"}', values: 1x20}
      - {series: 'frappe_group_ready{group_namespace="shop",group="kv"}', values: 1x4 stale}
      - {series: 'frappe_ready{group_namespace="bank",group="kv",pod="kv-0"}', values: 1x20}
      - {series: 'frappe_group_ready{group_namespace="bank",group="kv"}', values: 0x9 stale}
    alert_rule_test:
      - {alertname: FrappeGroupUnwatched, eval_time: 6m, exp_alerts: []}
      - alertname: FrappeGroupUnwatched
        eval_time: 8m
        exp_alerts:
          - exp_labels: {severity: critical, group_namespace: shop, group: kv}
            exp_annotations: {summary: "No operator looks after shop/kv, so its status is stale."}
      - {alertname: FrappeGroupUnwatched, eval_time: 15m, exp_alerts: []}

  - name: problems that last, by their severity, but no warning that has an alert of its own
    interval: 1m
    input_series:
      - {series: 'frappe_group_problems{group_namespace="shop",group="kv",kind="AppUnresponsive",problem_severity="Degraded"}', values: 0x4 2x20}
      - {series: 'frappe_group_problems{group_namespace="shop",group="kv",kind="WritesSlowed",problem_severity="Degraded"}', values: 0x4 1 0x19}
      - {series: 'frappe_group_problems{group_namespace="shop",group="kv",kind="DiskSlow",problem_severity="Warning"}', values: 0x4 1x20}
      - {series: 'frappe_group_problems{group_namespace="shop",group="kv",kind="ClockSkew",problem_severity="Warning"}', values: 1x25}
    alert_rule_test:
      - {alertname: FrappeGroupDegraded, eval_time: 6m, exp_alerts: []}
      - alertname: FrappeGroupDegraded
        eval_time: 8m
        exp_alerts:
          - exp_labels: {severity: warning, group_namespace: shop, group: kv, kind: AppUnresponsive, problem_severity: Degraded}
            exp_annotations: {summary: "shop/kv is degraded: AppUnresponsive."}
      - {alertname: FrappeGroupWarning, eval_time: 14m, exp_alerts: []}
      - alertname: FrappeGroupWarning
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: warning, group_namespace: shop, group: kv, kind: DiskSlow, problem_severity: Warning}
            exp_annotations: {summary: "shop/kv has the warning DiskSlow."}

  - name: a member that refuses its clients, but not one without clients or with a full disk
    interval: 1m
    input_series:
      - {series: 'frappe_condition{group_namespace="shop",group="kv",pod="kv-0",type="WritesRefused"}', values: 0x4 1x5}
      - {series: 'frappe_ready{group_namespace="shop",group="kv",pod="kv-0"}', values: 1x10}
      - {series: 'frappe_condition{group_namespace="shop",group="kv",pod="kv-1",type="WritesRefused"}', values: 1x10}
      - {series: 'frappe_ready{group_namespace="shop",group="kv",pod="kv-1"}', values: 0x10}
      - {series: 'frappe_condition{group_namespace="shop",group="kv",pod="kv-2",type="WritesRefused"}', values: 1x10}
      - {series: 'frappe_condition{group_namespace="shop",group="kv",pod="kv-2",type="DiskFull"}', values: 1x10}
      - {series: 'frappe_ready{group_namespace="shop",group="kv",pod="kv-2"}', values: 1x10}
    alert_rule_test:
      - {alertname: FrappeWritesRefused, eval_time: 5m, exp_alerts: []}
      - alertname: FrappeWritesRefused
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: critical, group_namespace: shop, group: kv, pod: kv-0, type: WritesRefused}
            exp_annotations: {summary: "shop/kv-0 refuses writes, or holds them up."}

  - name: a member that is cut off
    interval: 1m
    input_series:
      - {series: 'frappe_condition{group_namespace="shop",group="kv",pod="kv-0",type="NoLeader"}', values: 0x4 1x20}
    alert_rule_test:
      - {alertname: FrappeNoLeader, eval_time: 9m, exp_alerts: []}
      - alertname: FrappeNoLeader
        eval_time: 11m
        exp_alerts:
          - exp_labels: {severity: warning, group_namespace: shop, group: kv, pod: kv-0, type: NoLeader}
            exp_annotations: {summary: "shop/kv-0 hears no leader."}

  - name: one alert, however many members see it
    interval: 1m
    input_series:
      - {series: 'frappe_condition{group_namespace="shop",group="kv",pod="kv-0",type="StateDiverged"}', values: 0x4 1x5}
      - {series: 'frappe_condition{group_namespace="shop",group="kv",pod="kv-1",type="StateDiverged"}', values: 0x4 1x5}
    alert_rule_test:
      - {alertname: FrappeStateDiverged, eval_time: 4m, exp_alerts: []}
      - alertname: FrappeStateDiverged
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: critical, group_namespace: shop, group: kv}
            exp_annotations: {summary: "The replicas of shop/kv hold different states."}

  - name: damage that is not repaired
    interval: 1m
    input_series:
      - {series: 'frappe_condition{group_namespace="shop",group="kv",pod="kv-0",type="HistoryDamaged"}', values: 0 1x9}
      - {series: 'frappe_condition{group_namespace="shop",group="kv",pod="kv-1",type="HistoryDamaged"}', values: 0 1 0x8}
    alert_rule_test:
      - {alertname: FrappeHistoryDamaged, eval_time: 5m, exp_alerts: []}
      - alertname: FrappeHistoryDamaged
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: critical, group_namespace: shop, group: kv, pod: kv-0, type: HistoryDamaged}
            exp_annotations: {summary: "shop/kv-0 finds no good copy of its damaged history."}

  - name: a disk that hangs
    interval: 1m
    input_series:
      - {series: 'frappe_condition{group_namespace="shop",group="kv",pod="kv-0",type="DiskStalled"}', values: 0x4 1x5}
      - {series: 'frappe_condition{group_namespace="shop",group="kv",pod="kv-0",type="DiskFull"}', values: 0x10}
    alert_rule_test:
      - {alertname: FrappeDiskFailing, eval_time: 5m, exp_alerts: []}
      - alertname: FrappeDiskFailing
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: critical, group_namespace: shop, group: kv, pod: kv-0, type: DiskStalled}
            exp_annotations: {summary: "shop/kv-0 refuses writes: DiskStalled."}

  - name: a clock that is wrong
    interval: 1m
    input_series:
      - {series: 'frappe_condition{group_namespace="shop",group="kv",pod="kv-0",type="ClockSkew"}', values: 0x4 1x5}
    alert_rule_test:
      - {alertname: FrappeClockSkew, eval_time: 5m, exp_alerts: []}
      - alertname: FrappeClockSkew
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: warning, group_namespace: shop, group: kv, pod: kv-0, type: ClockSkew}
            exp_annotations: {summary: "The clock of shop/kv-0 disagrees with the log's time."}

  - name: a volume that fills
    interval: 1m
    input_series:
      - {series: 'frappe_disk_free_bytes{group_namespace="shop",group="kv",pod="kv-0"}', values: 21x4 19x20}
      - {series: 'frappe_disk_size_bytes{group_namespace="shop",group="kv",pod="kv-0"}', values: 100x25}
    alert_rule_test:
      - {alertname: FrappeDiskFillingUp, eval_time: 14m, exp_alerts: []}
      - alertname: FrappeDiskFillingUp
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: warning, group_namespace: shop, group: kv, pod: kv-0}
            exp_annotations: {summary: "The volume of shop/kv-0 is over 80% full."}

  - name: an app that never saves
    interval: 1m
    input_series:
      - {series: 'frappe_condition{group_namespace="shop",group="kv",pod="kv-0",type="SnapshotOverdue"}', values: 1x40}
    alert_rule_test:
      - {alertname: FrappeSnapshotOverdue, eval_time: 29m, exp_alerts: []}
      - alertname: FrappeSnapshotOverdue
        eval_time: 31m
        exp_alerts:
          - exp_labels: {severity: warning, group_namespace: shop, group: kv, pod: kv-0, type: SnapshotOverdue}
            exp_annotations: {summary: "The app of shop/kv-0 saves no snapshot."}

  - name: an app that stops, but not one that lags or never reports
    interval: 1m
    input_series:
      - {series: 'frappe_apply_lag_commands{group_namespace="shop",group="kv",pod="kv-0"}', values: 5x30}
      - {series: 'frappe_applied_position{group_namespace="shop",group="kv",pod="kv-0"}', values: 1+1x9 10x20}
      - {series: 'frappe_apply_lag_commands{group_namespace="shop",group="kv",pod="kv-1"}', values: 5x30}
      - {series: 'frappe_applied_position{group_namespace="shop",group="kv",pod="kv-1"}', values: 1+1x30}
      - {series: 'frappe_apply_lag_commands{group_namespace="shop",group="kv",pod="kv-2"}', values: 5x30}
      - {series: 'frappe_applied_position{group_namespace="shop",group="kv",pod="kv-2"}', values: 0x30}
    alert_rule_test:
      - {alertname: FrappeAppStuck, eval_time: 15m, exp_alerts: []}
      - alertname: FrappeAppStuck
        eval_time: 22m
        exp_alerts:
          - exp_labels: {severity: warning, group_namespace: shop, group: kv, pod: kv-0}
            exp_annotations: {summary: "The app of shop/kv-0 has stopped applying commands."}

  - name: elections add up over the members
    interval: 1m
    input_series:
      - {series: 'frappe_elections_total{group_namespace="shop",group="kv",pod="kv-0"}', values: 0x14 1 2 3x5}
      - {series: 'frappe_elections_total{group_namespace="shop",group="kv",pod="kv-1"}', values: 0x14 1 2 3x5}
    alert_rule_test:
      - {alertname: FrappeFrequentElections, eval_time: 15m, exp_alerts: []}
      - alertname: FrappeFrequentElections
        eval_time: 18m
        exp_alerts:
          - exp_labels: {severity: warning, group_namespace: shop, group: kv}
            exp_annotations: {summary: "shop/kv keeps electing leaders."}

  - name: a slow disk, but not a fast one
    interval: 1m
    input_series:
      - {series: 'frappe_sync_duration_seconds_bucket{group_namespace="shop",group="kv",pod="kv-0",le="0.128"}', values: 0x20}
      - {series: 'frappe_sync_duration_seconds_bucket{group_namespace="shop",group="kv",pod="kv-0",le="0.512"}', values: 0+60x20}
      - {series: 'frappe_sync_duration_seconds_bucket{group_namespace="shop",group="kv",pod="kv-0",le="+Inf"}', values: 0+60x20}
      - {series: 'frappe_sync_duration_seconds_bucket{group_namespace="shop",group="kv",pod="kv-1",le="0.128"}', values: 0+60x20}
      - {series: 'frappe_sync_duration_seconds_bucket{group_namespace="shop",group="kv",pod="kv-1",le="0.512"}', values: 0+60x20}
      - {series: 'frappe_sync_duration_seconds_bucket{group_namespace="shop",group="kv",pod="kv-1",le="+Inf"}', values: 0+60x20}
    alert_rule_test:
      - {alertname: FrappeSlowDisk, eval_time: 9m, exp_alerts: []}
      - alertname: FrappeSlowDisk
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, group_namespace: shop, group: kv, pod: kv-0}
            exp_annotations: {summary: "Syncs of shop/kv-0 take over 250 ms."}

  - name: a certificate that is not renewed
    interval: 1m
    input_series:
      - {series: 'frappe_certificate_expiry_timestamp_seconds{group_namespace="shop",group="kv",pod="kv-0"}', values: 605100x20}
      - {series: 'frappe_certificate_expiry_timestamp_seconds{group_namespace="shop",group="kv",pod="kv-1"}', values: 7776000x20}
    alert_rule_test:
      - {alertname: FrappeCertificateExpiring, eval_time: 14m, exp_alerts: []}
      - alertname: FrappeCertificateExpiring
        eval_time: 18m
        exp_alerts:
          - exp_labels: {severity: warning, group_namespace: shop, group: kv, pod: kv-0}
            exp_annotations: {summary: "The certificate of shop/kv-0 expires within a week."}
