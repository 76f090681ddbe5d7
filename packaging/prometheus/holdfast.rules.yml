groups:
  - name: holdfast
    rules:
      # Most retained locks free themselves when a slow process exits.
      - alert: HoldfastLockRetained
        expr: holdfast_oldest_retained_lock_age_seconds > 300
        labels:
          severity: critical
        annotations:
          summary: An ID on {{ $labels.instance }} has been unable to start for {{ $value | humanizeDuration }}
          description: Run "holdfast status --retained" there, which shows the evidence and the next command.

      - alert: HoldfastUnreachable
        expr: holdfast_ids{state="unreachable"} > 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: A live process on {{ $labels.instance }} does not serve its socket
          description: Find it with "holdfast status", and replace it with "holdfast restart ID".

      - alert: HoldfastCrashLoop
        expr: increase(holdfast_crash_loops_total[10m]) > 0
        labels:
          severity: warning
        annotations:
          summary: A process on {{ $labels.instance }} keeps ending soon after it starts
          description: Find the ID in backoff with "holdfast status", and read "holdfast logs ID".

      - alert: HoldfastFleetHostSilent
        expr: max(holdfast_fleet_stranded_ids) > 0
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: "{{ $value }} IDs are held by a host that is silent"
          description: Find it with "holdfast fleet status", and bring it back, fence it or attest.

      - alert: HoldfastFleetCannotClaim
        expr: holdfast_fleet_joined == 0 or holdfast_fleet_awaited_hosts > 0
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} cannot start the fleet's IDs"
          description: Run "holdfast doctor" there, which says why.

      - alert: HoldfastFleetClaimTaken
        expr: increase(holdfast_fleet_claims_taken_total[1h]) > 0
        labels:
          severity: critical
        annotations:
          summary: An ID on {{ $labels.instance }} was released while it ran, and may have run twice
          description: Find "process.taken" in "holdfast events" there, and check that ID's data.
