# A job is one deployment: its controllers and its audit. Each of them exports the totals of the whole
# catalog, so every rule takes the max over instances. docs/alerts.md is the runbook.
groups:
  - name: dynrep
    rules:
      - alert: DynrepBoundExceeded
        expr: max by (job) (dynrep_audit_bound_exceeded) == 1
        labels: { severity: critical }
        annotations:
          summary: The cost is above the policy's proven bound.
          runbook: docs/alerts.md#dynrepboundexceeded

      - alert: DynrepAuditStale
        expr: |
          time() - max by (job) (dynrep_audit_last_success_timestamp_seconds) > 900
          or (max by (job) (dynrep_catalog_up) unless max by (job) (dynrep_audit_last_success_timestamp_seconds))
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: The audit is not keeping up, so nothing checks the bill.
          runbook: docs/alerts.md#dynrepauditstale

      - alert: DynrepConsumerStuck
        expr: time() - max by (job, partition) (dynrep_caught_up_timestamp_seconds) > 300
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "Partition {{ $labels.partition }} is behind, and sends no command."
          runbook: docs/alerts.md#dynrepconsumerstuck

      - alert: DynrepSiteSilent
        # By the time, since `site_online` keeps its last value when nobody is left to report.
        expr: |
          time() - max by (job, site) (dynrep_site_heard_timestamp_seconds) > 60
          unless (max by (job, site) (dynrep_site_drained) == 1 and max by (job, site) (dynrep_confirmed_copies) == 0)
          unless on (job) max by (job) (dynrep_dry_run) == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "The agent of {{ $labels.site }} is silent."
          runbook: docs/alerts.md#dynrepsitesilent

      - alert: DynrepCommandsUnacknowledged
        expr: max by (job, site) (dynrep_oldest_command_age_seconds) > 900
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "A command to {{ $labels.site }} has had no answer for over 15 minutes."
          runbook: docs/alerts.md#dynrepcommandsunacknowledged

      - alert: DynrepEventsRejected
        # Not `increase`, which would miss what was rejected between one instance's end and the next one's start.
        expr: |
          max by (job, reason) (dynrep_rejected_events_total)
          - min by (job, reason) (min_over_time(dynrep_rejected_events_total[15m])) > 0
        labels: { severity: warning }
        annotations:
          summary: "Events were rejected as {{ $labels.reason }} in the last 15 minutes."
          runbook: docs/alerts.md#dynrepeventsrejected

      - alert: DynrepObjectUnconfirmed
        expr: max by (job) (dynrep_unconfirmed_objects) > 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "Objects with no confirmed copy: {{ $value }}."
          runbook: docs/alerts.md#dynrepobjectunconfirmed

      # The other rules are blind while this holds. It forgets a job that has been gone for a day.
      - alert: DynrepDown
        expr: |
          max by (job) (max_over_time(dynrep_catalog_up[1d])) unless max by (job) (dynrep_catalog_up) == 1
          or absent(max_over_time(dynrep_catalog_up[1d]))
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: No controller answers and can read the catalog.
          runbook: docs/alerts.md#dynrepdown
