# For `promtool test rules`. Instances a and b are controllers of one catalog.
rule_files: [../../deploy/prometheus/alerts.yml]
evaluation_interval: 1m

tests:
  - name: the bound, with one alert for two controllers and none for another deployment
    interval: 1m
    input_series:
      - { series: 'dynrep_audit_bound_exceeded{job="live",instance="a"}', values: 0x4 1x5 }
      - { series: 'dynrep_audit_bound_exceeded{job="live",instance="b"}', values: 0x4 1x5 }
      - { series: 'dynrep_audit_bound_exceeded{job="dry",instance="c"}', values: 0x10 }
    alert_rule_test:
      - { alertname: DynrepBoundExceeded, eval_time: 4m }
      - alertname: DynrepBoundExceeded
        eval_time: 6m
        exp_alerts:
          - exp_labels: { job: live, severity: critical }
            exp_annotations:
              summary: The cost is above the policy's proven bound.
              runbook: docs/alerts.md#dynrepboundexceeded

  - name: an audit that stops, and one that is not scraped
    interval: 1m
    input_series:
      - { series: 'dynrep_catalog_up{job="live",instance="a"}', values: 1x60 }
      - { series: 'dynrep_audit_last_success_timestamp_seconds{job="live",instance="a"}', values: 0+60x20 1200x40 }
      - { series: 'dynrep_audit_last_success_timestamp_seconds{job="live",instance="b"}', values: 0x60 }
      - { series: 'dynrep_catalog_up{job="none",instance="c"}', values: _x30 1x30 }
    alert_rule_test:
      - { alertname: DynrepAuditStale, eval_time: 40m }
      - alertname: DynrepAuditStale
        eval_time: 55m
        exp_alerts:
          - exp_labels: { job: live, severity: warning }
            exp_annotations: &stale
              summary: The audit is not keeping up, so nothing checks the bill.
              runbook: docs/alerts.md#dynrepauditstale
          - exp_labels: { job: none, severity: warning }
            exp_annotations: *stale

  - name: a stuck partition stays one alert when its controller is replaced
    interval: 1m
    input_series:
      - { series: 'dynrep_caught_up_timestamp_seconds{job="live",instance="a",partition="0"}', values: 0+60x17 stale }
      - { series: 'dynrep_caught_up_timestamp_seconds{job="live",instance="b",partition="0"}', values: _x17 1020+60x13 }
      - { series: 'dynrep_caught_up_timestamp_seconds{job="live",instance="a",partition="1"}', values: 0+60x10 600x6 stale }
      - { series: 'dynrep_caught_up_timestamp_seconds{job="live",instance="b",partition="1"}', values: _x17 600x13 }
    alert_rule_test:
      - { alertname: DynrepConsumerStuck, eval_time: 20m }
      - alertname: DynrepConsumerStuck
        eval_time: 21m
        exp_alerts:
          - exp_labels: { job: live, partition: "1", severity: critical }
            exp_annotations:
              summary: Partition 1 is behind, and sends no command.
              runbook: docs/alerts.md#dynrepconsumerstuck

  - name: a silent site, unless it is drained and empty, or the run is dry
    interval: 1m
    input_series:
      - { series: 'dynrep_site_heard_timestamp_seconds{job="live",instance="a",site="fine"}', values: 0+60x30 }
      - { series: 'dynrep_site_heard_timestamp_seconds{job="live",instance="a",site="edge"}', values: 0+60x10 600x20 }
      - { series: 'dynrep_site_heard_timestamp_seconds{job="live",instance="b",site="edge"}', values: 0+60x10 600x20 }
      - { series: 'dynrep_site_drained{job="live",instance="a",site="edge"}', values: 1x30 }
      - { series: 'dynrep_confirmed_copies{job="live",instance="a",site="edge"}', values: 3x30 }
      - { series: 'dynrep_site_heard_timestamp_seconds{job="live",instance="a",site="retired"}', values: 0x30 }
      - { series: 'dynrep_site_drained{job="live",instance="a",site="retired"}', values: 1x30 }
      - { series: 'dynrep_confirmed_copies{job="live",instance="a",site="retired"}', values: 0x30 }
      - { series: 'dynrep_dry_run{job="live",instance="a"}', values: 0x30 }
      - { series: 'dynrep_site_heard_timestamp_seconds{job="dry",instance="c",site="edge"}', values: 0x30 }
      - { series: 'dynrep_dry_run{job="dry",instance="c"}', values: 1x30 }
    alert_rule_test:
      - { alertname: DynrepSiteSilent, eval_time: 15m }
      - alertname: DynrepSiteSilent
        eval_time: 18m
        exp_alerts:
          - exp_labels: { job: live, site: edge, severity: warning }
            exp_annotations:
              summary: The agent of edge is silent.
              runbook: docs/alerts.md#dynrepsitesilent

  - name: an old command, but not a busy site
    interval: 1m
    input_series:
      - { series: 'dynrep_oldest_command_age_seconds{job="live",instance="a",site="busy"}', values: 500x30 }
      - { series: 'dynrep_oldest_command_age_seconds{job="live",instance="b",site="busy"}', values: 500x30 }
      - { series: 'dynrep_oldest_command_age_seconds{job="live",instance="a",site="edge"}', values: 0+60x25 0x5 }
    alert_rule_test:
      - { alertname: DynrepCommandsUnacknowledged, eval_time: 20m }
      - alertname: DynrepCommandsUnacknowledged
        eval_time: 22m
        exp_alerts:
          - exp_labels: { job: live, site: edge, severity: warning }
            exp_annotations:
              summary: A command to edge has had no answer for over 15 minutes.
              runbook: docs/alerts.md#dynrepcommandsunacknowledged
      - { alertname: DynrepCommandsUnacknowledged, eval_time: 27m }

  - name: a rejection during a restart counts, and old ones and a fresh catalog do not
    interval: 1m
    input_series:
      - { series: 'dynrep_rejected_events_total{job="live",instance="a",reason="malformed"}', values: 7x10 stale }
      - { series: 'dynrep_rejected_events_total{job="live",instance="b",reason="malformed"}', values: _x13 8x20 0x5 }
      - { series: 'dynrep_rejected_events_total{job="live",instance="a",reason="future"}', values: 3x10 stale }
      - { series: 'dynrep_rejected_events_total{job="live",instance="b",reason="future"}', values: _x13 3x20 0x5 }
    alert_rule_test:
      - { alertname: DynrepEventsRejected, eval_time: 10m }
      - alertname: DynrepEventsRejected
        eval_time: 14m
        exp_alerts:
          - exp_labels: { job: live, reason: malformed, severity: warning }
            exp_annotations:
              summary: Events were rejected as malformed in the last 15 minutes.
              runbook: docs/alerts.md#dynrepeventsrejected
      - { alertname: DynrepEventsRejected, eval_time: 28m }
      - { alertname: DynrepEventsRejected, eval_time: 36m }

  - name: objects with no confirmed copy are counted once
    interval: 1m
    input_series:
      - { series: 'dynrep_unconfirmed_objects{job="live",instance="a"}', values: 0 1 1 0 2x10 }
      - { series: 'dynrep_unconfirmed_objects{job="live",instance="b"}', values: 0 1 1 0 2x10 }
    alert_rule_test:
      - { alertname: DynrepObjectUnconfirmed, eval_time: 7m }
      - alertname: DynrepObjectUnconfirmed
        eval_time: 10m
        exp_alerts:
          - exp_labels: { job: live, severity: critical }
            exp_annotations:
              summary: "Objects with no confirmed copy: 2."
              runbook: docs/alerts.md#dynrepobjectunconfirmed

  - name: a rule that is broken only in passing raises no alert, however often
    interval: 1m
    input_series:
      - { series: 'dynrep_oldest_rule_breach_age_seconds{job="live",instance="a"}', values: 2x30 60+60x20 }
    alert_rule_test:
      - { alertname: DynrepRuleBroken, eval_time: 40m }
      - alertname: DynrepRuleBroken
        eval_time: 48m
        exp_alerts:
          - exp_labels: { job: live, severity: critical }
            exp_annotations:
              summary: An object has broken its placement rule for over 15 minutes.
              runbook: docs/alerts.md#dynreprulebroken

  - name: down only when no controller of a deployment is left, or none can read the catalog
    interval: 1m
    input_series:
      - { series: 'dynrep_catalog_up{job="live",instance="a"}', values: 1x5 stale }
      - { series: 'dynrep_catalog_up{job="live",instance="b"}', values: 1x15 stale }
      - { series: 'dynrep_catalog_up{job="blind",instance="c"}', values: 1x15 0x15 }
      - { series: 'dynrep_catalog_up{job="fine",instance="d"}', values: 1x30 }
    alert_rule_test:
      - { alertname: DynrepDown, eval_time: 15m }
      - alertname: DynrepDown
        eval_time: 22m
        exp_alerts:
          - exp_labels: { job: live, severity: critical }
            exp_annotations: &down
              summary: No controller answers and can read the catalog.
              runbook: docs/alerts.md#dynrepdown
          - exp_labels: { job: blind, severity: critical }
            exp_annotations: *down

  - name: down when nothing was ever scraped
    interval: 1m
    alert_rule_test:
      - alertname: DynrepDown
        eval_time: 6m
        exp_alerts:
          - exp_labels: { severity: critical }
            exp_annotations: *down

  - name: a broken promise is one alert, and not the bound's too
    interval: 1m
    input_series:
      - { series: 'dynrep_audit_overspent{job="live",instance="a"}', values: 0x4 1x15 }
      - { series: 'dynrep_audit_overspent{job="live",instance="b"}', values: 0x4 1x15 }
      - { series: 'dynrep_audit_bound_exceeded{job="live",instance="a"}', values: 0x4 1x15 }
      - { series: 'dynrep_audit_bound_exceeded{job="live",instance="b"}', values: 0x4 1x15 }
    alert_rule_test:
      - { alertname: DynrepOverspent, eval_time: 4m }
      - alertname: DynrepOverspent
        eval_time: 6m
        exp_alerts:
          - exp_labels: { job: live, severity: critical }
            exp_annotations:
              summary: "The cost is above what the policy promises against home."
              runbook: docs/alerts.md#dynrepoverspent
      - { alertname: DynrepBoundExceeded, eval_time: 6m }

  - name: a foreign controller
    interval: 1m
    input_series:
      - { series: 'dynrep_site_foreign_controller{job="live",instance="a",site="eu"}', values: 0x4 1x15 }
      - { series: 'dynrep_site_foreign_controller{job="live",instance="b",site="eu"}', values: 0x4 1x15 }
      - { series: 'dynrep_site_foreign_controller{job="live",instance="a",site="us"}', values: 0x20 }
    alert_rule_test:
      - { alertname: DynrepForeignController, eval_time: 4m }
      - alertname: DynrepForeignController
        eval_time: 5m
        exp_alerts:
          - exp_labels: { job: live, site: eu, severity: critical }
            exp_annotations:
              summary: "Site eu is refusing another deployment's controller."
              runbook: docs/alerts.md#dynrepforeigncontroller

  - name: a site on the wrong store
    interval: 1m
    input_series:
      - { series: 'dynrep_site_trouble{job="live",instance="a",site="eu",trouble="wrong_store"}', values: 0x4 1x15 }
      - { series: 'dynrep_site_trouble{job="live",instance="b",site="eu",trouble="wrong_store"}', values: 0x4 1x15 }
      - { series: 'dynrep_site_trouble{job="live",instance="a",site="eu",trouble="other_owner"}', values: 0x20 }
    alert_rule_test:
      - { alertname: DynrepSiteNotCommanded, eval_time: 5m }
      - alertname: DynrepSiteNotCommanded
        eval_time: 7m
        exp_alerts:
          - exp_labels: { job: live, site: eu, trouble: wrong_store, severity: critical }
            exp_annotations:
              summary: "Site eu answers, but gets no commands: wrong_store."
              runbook: docs/alerts.md#dynrepsitenotcommanded

  - name: a full disk
    interval: 1m
    input_series:
      - { series: 'dynrep_site_full{job="live",instance="a",site="eu"}', values: 0x4 1x15 }
      - { series: 'dynrep_site_full{job="live",instance="b",site="eu"}', values: 0x4 1x15 }
      - { series: 'dynrep_site_full{job="live",instance="a",site="us"}', values: 0x20 }
    alert_rule_test:
      - { alertname: DynrepSiteFull, eval_time: 5m }
      - alertname: DynrepSiteFull
        eval_time: 7m
        exp_alerts:
          - exp_labels: { job: live, site: eu, severity: critical }
            exp_annotations:
              summary: "The disk at eu is full."
              runbook: docs/alerts.md#dynrepsitefull

  - name: a slow clock
    interval: 1m
    input_series:
      - { series: 'dynrep_site_clock_skew_seconds{job="live",instance="a",site="eu"}', values: 1x9 -20x10 }
      - { series: 'dynrep_site_clock_skew_seconds{job="live",instance="b",site="eu"}', values: 1x9 -20x10 }
      - { series: 'dynrep_site_clock_skew_seconds{job="live",instance="a",site="us"}', values: 0x20 }
    alert_rule_test:
      - { alertname: DynrepClockSkew, eval_time: 9m }
      - alertname: DynrepClockSkew
        eval_time: 16m
        exp_alerts:
          - exp_labels: { job: live, site: eu, severity: warning }
            exp_annotations:
              summary: "The clock at eu is 20 s from the controller's."
              runbook: docs/alerts.md#dynrepclockskew

  - name: a bucket that keeps old versions
    interval: 1m
    input_series:
      - { series: 'dynrep_site_keeps_old_versions{job="live",instance="a",site="eu"}', values: 0x4 1x15 }
      - { series: 'dynrep_site_keeps_old_versions{job="live",instance="b",site="eu"}', values: 0x4 1x15 }
      - { series: 'dynrep_site_keeps_old_versions{job="live",instance="a",site="us"}', values: 0x20 }
    alert_rule_test:
      - { alertname: DynrepOldVersionsKept, eval_time: 4m }
      - alertname: DynrepOldVersionsKept
        eval_time: 5m
        exp_alerts:
          - exp_labels: { job: live, site: eu, severity: warning }
            exp_annotations:
              summary: "A drop frees nothing in the bucket at eu."
              runbook: docs/alerts.md#dynrepoldversionskept

  - name: a compacted topic
    interval: 1m
    input_series:
      - { series: 'dynrep_topic_compacted{job="live",instance="a"}', values: 0x4 1x15 }
      - { series: 'dynrep_topic_compacted{job="live",instance="b"}', values: 0x4 1x15 }
    alert_rule_test:
      - { alertname: DynrepTopicCompacted, eval_time: 4m }
      - alertname: DynrepTopicCompacted
        eval_time: 5m
        exp_alerts:
          - exp_labels: { job: live, severity: critical }
            exp_annotations:
              summary: "The topic is compacted, so a read can erase a write's event."
              runbook: docs/alerts.md#dynreptopiccompacted

  - name: a transaction that stays open
    interval: 1m
    input_series:
      - { series: 'dynrep_open_transaction_seconds{job="live",instance="a",partition="1"}', values: 0+60x20 }
      - { series: 'dynrep_open_transaction_seconds{job="live",instance="b",partition="1"}', values: 0+60x20 }
      - { series: 'dynrep_open_transaction_seconds{job="live",instance="a",partition="0"}', values: 0x20 }
    alert_rule_test:
      - { alertname: DynrepTransactionStuck, eval_time: 2m }
      - alertname: DynrepTransactionStuck
        eval_time: 3m
        exp_alerts:
          - exp_labels: { job: live, partition: "1", severity: critical }
            exp_annotations:
              summary: "An open Kafka transaction holds back partition 1."
              runbook: docs/alerts.md#dynreptransactionstuck

  - name: a failing S3 API, beside one whose clients only ask for missing keys
    interval: 1m
    input_series:
      - { series: 'dynrep_agent_s3_requests_total{job="agents",instance="us",result="ok"}', values: 0+90x30 }
      - { series: 'dynrep_agent_s3_requests_total{job="agents",instance="us",result="unavailable"}', values: 0x9 0+10x20 }
      - { series: 'dynrep_agent_s3_requests_total{job="agents",instance="eu",result="client_error"}', values: 0+90x30 }
      - { series: 'dynrep_agent_s3_requests_total{job="agents",instance="eu",result="unavailable"}', values: 0x30 }
    alert_rule_test:
      - { alertname: DynrepS3Failing, eval_time: 12m }
      - alertname: DynrepS3Failing
        eval_time: 25m
        exp_alerts:
          - exp_labels: { job: agents, instance: us, severity: critical }
            exp_annotations:
              summary: Over 5% of the S3 requests at us fail.
              runbook: docs/alerts.md#dynreps3failing

  - name: a partition between two sites
    interval: 1m
    input_series:
      - { series: 'dynrep_agent_directory_out_of_step{job="agents",instance="us",peer="eu"}', values: 0x4 1x15 }
      - { series: 'dynrep_agent_directory_out_of_step{job="agents",instance="us",peer="edge"}', values: 0x20 }
    alert_rule_test:
      - { alertname: DynrepPeerOutOfStep, eval_time: 8m }
      - alertname: DynrepPeerOutOfStep
        eval_time: 12m
        exp_alerts:
          - exp_labels: { job: agents, instance: us, peer: eu, severity: warning }
            exp_annotations:
              summary: The agent at us does not hear of the changes at eu.
              runbook: docs/alerts.md#dynreppeeroutofstep
