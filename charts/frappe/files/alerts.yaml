# Prometheus rules. docs/monitoring.md says what to do about each, and tests/monitoring/alerts.yaml tests them.
groups:
  - name: frappe-groups
    rules:
      - alert: FrappeGroupUnavailable
        # A group that is stopped or not born yet has nothing to serve.
        expr: frappe_group_available == 0 and frappe_group_members > 0 and frappe_group_epoch > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.group_namespace }}/{{ $labels.group }} serves no client."
      - alert: FrappeGroupCannotLoseAVoter
        expr: frappe_group_failures_tolerated == 0 and frappe_group_members >= 3 and frappe_group_available == 1
          and frappe_group_ready == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "One more failure would stop {{ $labels.group_namespace }}/{{ $labels.group }}."
      - alert: FrappeGroupStalled
        expr: frappe_group_stalled == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.group_namespace }}/{{ $labels.group }} needs help."
      - alert: FrappeGroupDegraded
        expr: frappe_group_problems{problem_severity="Degraded"} > 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.group_namespace }}/{{ $labels.group }} is degraded: {{ $labels.kind }}."
      - alert: FrappeGroupWarning
        # The kinds that are left out have alerts of their own.
        expr: frappe_group_problems{problem_severity="Warning",kind!~"HistoryDamaged|SnapshotOverdue|DiskStalled|ClockSkew|ArchiveFailed|ArchiveGap"} > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.group_namespace }}/{{ $labels.group }} has the warning {{ $labels.kind }}."
      - alert: FrappeBackupOverdue
        expr: time() - frappe_group_backup_due_timestamp_seconds > 3600
        labels: {severity: warning}
        annotations:
          summary: "A backup of {{ $labels.group_namespace }}/{{ $labels.group }} is over an hour late."
      - alert: FrappeArchiveFailing
        # The uploader says so even while the operator is down. Only the operator knows of an archive that has none.
        expr: group by (group_namespace, group) (frappe_archive_failing == 1 or frappe_group_problems{kind="ArchiveFailed"} > 0)
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The archive of {{ $labels.group_namespace }}/{{ $labels.group }} is failing."
      - alert: FrappeArchiveGap
        expr: frappe_group_problems{kind="ArchiveGap"} > 0
        labels: {severity: warning}
        annotations:
          summary: "The archive of {{ $labels.group_namespace }}/{{ $labels.group }} has a gap."
      - alert: FrappeOperatorDown
        # It is critical because it silences the critical alerts above.
        expr: absent(frappe_operator_active == 1)
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "No Frappe operator is acting."
      - alert: FrappeGroupUnwatched
        # Where there are several operators, one that acts hides one that is gone.
        expr: group by (group_namespace, group) (frappe_ready) unless on (group_namespace, group) frappe_group_ready
          and on () frappe_operator_active == 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "No operator looks after {{ $labels.group_namespace }}/{{ $labels.group }}, so its status is stale."

  - name: frappe-members
    rules:
      - alert: FrappeNoLeader
        expr: frappe_condition{type="NoLeader"} == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.group_namespace }}/{{ $labels.pod }} hears no leader."
      - alert: FrappeStateDiverged
        expr: max by (group_namespace, group) (frappe_condition{type="StateDiverged"}) == 1
        labels: {severity: critical}
        annotations:
          summary: "The replicas of {{ $labels.group_namespace }}/{{ $labels.group }} hold different states."
      - alert: FrappeHistoryDamaged
        expr: frappe_condition{type="HistoryDamaged"} == 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.group_namespace }}/{{ $labels.pod }} finds no good copy of its damaged history."
      - alert: FrappeDiskFailing
        expr: frappe_condition{type=~"DiskFull|DiskStalled"} == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.group_namespace }}/{{ $labels.pod }} refuses writes: {{ $labels.type }}."
      - alert: FrappeWritesRefused
        # A member that is not ready has no clients, and a failing disk has the alert above.
        expr: frappe_condition{type="WritesRefused"} == 1 and on (group_namespace, pod) frappe_ready == 1
          unless on (group_namespace, pod) frappe_condition{type=~"DiskFull|DiskStalled"} == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.group_namespace }}/{{ $labels.pod }} refuses writes, or holds them up."
      - alert: FrappeDiskFillingUp
        expr: frappe_disk_free_bytes / frappe_disk_size_bytes < 0.2
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The volume of {{ $labels.group_namespace }}/{{ $labels.pod }} is over 80% full."
      - alert: FrappeSnapshotOverdue
        expr: frappe_condition{type="SnapshotOverdue"} == 1
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "The app of {{ $labels.group_namespace }}/{{ $labels.pod }} saves no snapshot."
      - alert: FrappeClockSkew
        # It fires before timestamps follow a step of most clocks, which they do after five minutes.
        expr: frappe_condition{type="ClockSkew"} == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "The clock of {{ $labels.group_namespace }}/{{ $labels.pod }} disagrees with the log's time."
      - alert: FrappeAppStuck
        # An app that never reports is always at 0.
        expr: frappe_apply_lag_commands > 0 and changes(frappe_applied_position[5m]) == 0 and frappe_applied_position > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The app of {{ $labels.group_namespace }}/{{ $labels.pod }} has stopped applying commands."
      - alert: FrappeFrequentElections
        expr: sum by (group_namespace, group) (increase(frappe_elections_total[15m])) > 5
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.group_namespace }}/{{ $labels.group }} keeps electing leaders."
      - alert: FrappeSlowDisk
        expr: histogram_quantile(0.99, rate(frappe_sync_duration_seconds_bucket[5m])) > 0.25
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Syncs of {{ $labels.group_namespace }}/{{ $labels.pod }} take over 250 ms."
      - alert: FrappeArchiveBehind
        # A member that is cut off hears of no upload, and is not ready.
        expr: max by (group_namespace, group) (frappe_archive_lag_seconds and on (group_namespace, pod) frappe_ready == 1) > 600
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "The archive of {{ $labels.group_namespace }}/{{ $labels.group }} lacks over 10 minutes of writes."
      - alert: FrappeCertificateExpiring
        expr: frappe_certificate_expiry_timestamp_seconds - time() < 7 * 86400
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The certificate of {{ $labels.group_namespace }}/{{ $labels.pod }} expires within a week."
