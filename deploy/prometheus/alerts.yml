# A job is one deployment: its controllers and its audit. Each of them exports the totals of the whole
# catalog, so every rule takes the max over instances. docs/alerts.md is the runbook.
groups:
  - name: dynrep
    rules:
      - alert: DynrepBoundExceeded
        expr: max by (job) (dynrep_audit_bound_exceeded) == 1 unless max by (job) (dynrep_audit_overspent) == 1
        labels: { severity: critical }
        annotations:
          summary: The cost is above the policy's proven bound.
          runbook: docs/alerts.md#dynrepboundexceeded

      - alert: DynrepOverspent
        expr: max by (job) (dynrep_audit_overspent) == 1
        labels: { severity: critical }
        annotations:
          summary: The cost is above what the policy promises against home.
          runbook: docs/alerts.md#dynrepoverspent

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

      - alert: DynrepRuleBroken
        expr: max by (job) (dynrep_oldest_rule_breach_age_seconds) > 900
        labels: { severity: critical }
        annotations:
          summary: An object has broken its placement rule for over 15 minutes.
          runbook: docs/alerts.md#dynreprulebroken

      - alert: DynrepForeignController
        expr: max by (job, site) (dynrep_site_foreign_controller) == 1
        labels: { severity: critical }
        annotations:
          summary: "Site {{ $labels.site }} is refusing another deployment's controller."
          runbook: docs/alerts.md#dynrepforeigncontroller

      - alert: DynrepSiteNotCommanded
        expr: max by (job, site, trouble) (dynrep_site_trouble) == 1
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "Site {{ $labels.site }} answers, but gets no commands: {{ $labels.trouble }}."
          runbook: docs/alerts.md#dynrepsitenotcommanded

      - alert: DynrepSiteFull
        expr: max by (job, site) (dynrep_site_full) == 1
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "The disk at {{ $labels.site }} is full."
          runbook: docs/alerts.md#dynrepsitefull

      - alert: DynrepClockSkew
        expr: max by (job, site) (abs(dynrep_site_clock_skew_seconds)) > 2
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "The clock at {{ $labels.site }} is {{ $value }} s from the controller's."
          runbook: docs/alerts.md#dynrepclockskew

      - alert: DynrepOldVersionsKept
        expr: max by (job, site) (dynrep_site_keeps_old_versions) == 1
        labels: { severity: warning }
        annotations:
          summary: "A drop frees nothing in the bucket at {{ $labels.site }}."
          runbook: docs/alerts.md#dynrepoldversionskept

      - alert: DynrepTopicCompacted
        expr: max by (job) (dynrep_topic_compacted) == 1
        labels: { severity: critical }
        annotations:
          summary: The topic is compacted, so a read can erase a write's event.
          runbook: docs/alerts.md#dynreptopiccompacted

      - alert: DynrepTransactionStuck
        expr: max by (job, partition) (dynrep_open_transaction_seconds) > 120
        labels: { severity: critical }
        annotations:
          summary: "An open Kafka transaction holds back partition {{ $labels.partition }}."
          runbook: docs/alerts.md#dynreptransactionstuck

      # These two are of the agents, whose metrics each belong to one process.
      - alert: DynrepS3Failing
        expr: |
          sum by (job, instance) (rate(dynrep_agent_s3_requests_total{result=~"unavailable|internal_error"}[5m]))
          / sum by (job, instance) (rate(dynrep_agent_s3_requests_total[5m])) > 0.05
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "Over 5% of the S3 requests at {{ $labels.instance }} fail."
          runbook: docs/alerts.md#dynreps3failing

      - alert: DynrepPeerOutOfStep
        expr: max by (job, instance, peer) (dynrep_agent_directory_out_of_step) == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "The agent at {{ $labels.instance }} does not hear of the changes at {{ $labels.peer }}."
          runbook: docs/alerts.md#dynreppeeroutofstep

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
