# Prometheus rules for Weft. docs/monitoring.md says what to do about each.
# Every control replica reports the whole cluster, so those rules leave out the labels that tell replicas apart.
groups:
  - name: weft
    rules:
      - alert: WeftUnavailable
        expr: max without (instance, pod, health) (weft_cluster_health{health="unavailable"}) == 1
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: Some data, or the metadata server, is out of reach, and clients are waiting.

      - alert: WeftDegraded
        expr: max without (instance, pod) (weft_slots_degraded) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $value }} slots have too few copies."

      - alert: WeftHealthUnknown
        expr: absent(weft_cluster_health)
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: No control replica reports. Without control and etcd, a data server that fails is not replaced.

      - alert: WeftDataServerDown
        expr: max without (instance, pod, state) (weft_data_server_state{state="down"}) == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "The data server {{ $labels.data_server }} is down."

      - alert: WeftStandbyLost
        expr: >-
          max without (instance, pod) (weft_metadata_copies) == 1
          and max without (instance, pod) (max_over_time(weft_metadata_copies[7d])) > 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: The cluster had a standby metadata server, and now has one copy of the metadata.

      - alert: WeftJournalLagging
        expr: max without (state) (weft_mds_state{state="syncing"}) == 1 or weft_journal_lag_entries > 5000
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "The metadata server {{ $labels.server }} does not keep up with the journal."

      - alert: WeftJournalSlow
        expr: histogram_quantile(0.9, rate(weft_journal_append_duration_seconds_bucket[5m])) > 0.25
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "A tenth of the changes to the metadata wait over 250 ms for the journal."

      - alert: WeftRepairStalled
        expr: >-
          max without (instance, pod) (weft_sync_remaining_copies) > 0
          and max without (instance, pod) (changes(weft_sync_remaining_copies[5m])) == 0
        for: 25m
        labels: { severity: warning }
        annotations:
          summary: A repair or a move has made no progress for half an hour.

      - alert: WeftDiskFilling
        expr: weft_disk_free_bytes / weft_disk_size_bytes < 0.15
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.server }} has {{ $value | humanizePercentage }} of its disk left."

      - alert: WeftDiskFull
        expr: weft_disk_free_bytes / weft_disk_size_bytes < 0.03
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.server }} has {{ $value | humanizePercentage }} of its disk left."

      - alert: WeftIoThroughMds
        expr: sum without (direction, path) (rate(weft_io_bytes_total{path="mds"}[5m])) > 1048576
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "{{ $value | humanize1024 }}B/s pass through the metadata server: some client is not using pNFS."

      - alert: WeftNfsErrors
        expr: sum without (operation) (increase(weft_nfs_errors_total{status=~"IO|NOSPC|SERVERFAULT"}[10m])) > 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.server }} has answered clients with {{ $labels.status }}."

      - alert: WeftEventLoopStalls
        expr: >-
          increase(weft_event_loop_delay_seconds_count[10m])
          - ignoring (le) increase(weft_event_loop_delay_seconds_bucket{le="0.5"}[10m]) > 3
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} keeps stalling for over half a second. A stall of 2 s costs a server its lease."

      - alert: WeftFeedStalled
        expr: weft_feed_connected == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: File events do not reach NATS. They wait in the journal, as far as its limit allows.

      - alert: WeftFeedGap
        expr: increase(weft_feed_gaps_total[15m]) > 0
        labels: { severity: warning }
        annotations:
          summary: The feed of file changes has a gap, so its readers have to scan.
