# Example alerts. They assume that the nodes are scraped by a job named `snaptree`.
groups:
  - name: snaptree
    rules:
      - alert: SnaptreeNodeDown
        expr: up{job="snaptree"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer; messages through it are waiting"
      - alert: SnaptreeLinkDown
        expr: snaptree_link_up == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.node }} has no link to {{ $labels.neighbour }}"
      - alert: SnaptreeLinkFlapping
        expr: increase(snaptree_link_connections_total[10m]) > 10
        labels: {severity: warning}
        annotations:
          summary: "The link from {{ $labels.node }} to {{ $labels.neighbour }} keeps reconnecting"
      - alert: SnaptreeStoreFailing
        expr: snaptree_storage_failing == 1
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.node }} cannot write its store, and refuses messages"
      - alert: SnaptreeStoreSlow
        expr: histogram_quantile(0.99, rate(snaptree_storage_commit_seconds_bucket[5m])) > 0.1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "One commit in a hundred at {{ $labels.node }} takes over 100 ms"
      - alert: SnaptreeQueueFilling
        expr: snaptree_queue_usage_ratio{queue!="dead_letters"} > 0.8
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The {{ $labels.queue }} of {{ $labels.node }} is over 80% full"
      - alert: SnaptreeMessagesStuck
        expr: snaptree_queue_oldest_seconds{queue=~"outbox|parking"} > 300
        labels: {severity: warning}
        annotations:
          summary: "Messages for {{ $labels.key }} have waited at {{ $labels.node }} for 5 minutes"
      - alert: SnaptreeDeadLetters
        expr: snaptree_undeliverable_messages > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.node }} holds messages that cannot go on; see `snaptree queue list`"
      - alert: SnaptreeStateWasCorrupted
        expr: increase(snaptree_evictions_total[10m]) + increase(snaptree_ghosts_discarded_total[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.node }} removed ghosts; messages sent before the fault may be lost"
      - alert: SnaptreeRoutesWrong
        expr: snaptree_wrong_routes > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "The routes of {{ $labels.node }} differ from what its neighbours advertise"
      - alert: SnaptreeCertificateExpires
        expr: snaptree_certificate_expiry_timestamp_seconds - time() < 30 * 86400
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.key }} of {{ $labels.node }} expires within 30 days; see `snaptree certs --renew`"
      - alert: SnaptreeNeedsAttention
        expr: snaptree_problems + snaptree_paused > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.node }} is paused or reports a problem; see `snaptree status`"
