# Prometheus alert rules for a fleet of boxes, scraped as the job "fecwire".
groups:
  - name: fecwire
    rules:
      - alert: FecwireDown
        expr: up{job="fecwire"} == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} does not answer. If the machine runs, media passes unrepaired."
      - alert: FecwireNotForwarding
        expr: fecwire_healthy == 0
        for: 30s
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} has a port down, a worker that hangs, or a driver that cuts frames. /healthz says which."
      - alert: FecwireUnreadableFrames
        expr: increase(fecwire_frames_passed_total{reason="unreadable"}[5m]) > 0
        labels: { severity: critical }
        annotations:
          summary: "Selected frames reach {{ $labels.instance }} cut short. Check the path's MTU, and try --xdp-mode native."
      - alert: FecwireHung
        expr: increase(fecwire_frames_dropped_total{reason="stale"}[5m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} stood still for longer than its latency, and dropped what it held."
      - alert: FecwireLosingPackets
        expr: increase(fecwire_packets_lost_total{mode="decode"}[5m]) > 0
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.name }} loses packets after repair at {{ $labels.instance }}. Run fecwire plan."
      - alert: FecwireOutage
        expr: increase(fecwire_flow_outages_total[5m]) > 0
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.name }} stopped for seconds at {{ $labels.instance }}, and has come back. Check the path and the sender."
      - alert: FecwireParitySplit
        expr: rate(fecwire_blocks_split_total[5m]) > 0
        for: 5m
        labels: { severity: info }
        annotations:
          summary: "{{ $labels.instance }} splits the parity of {{ $labels.name }} to fit the MTU. Run fecwire plan with --media."
      - alert: FecwireParityNearlyUsedUp
        expr: rate(fecwire_packets_repaired_total[5m]) / rate(fecwire_packets_parity_total[5m]) > 0.4
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.name }} has little parity to spare at {{ $labels.instance }}. Raise n."
      - alert: FecwireNoParity
        expr: >-
          rate(fecwire_packets_received_total{mode="decode"}[2m]) > 0
          and rate(fecwire_packets_parity_total[2m]) == 0
          unless fecwire_layers_joined
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.name }} reaches {{ $labels.instance }} with no parity. Check the encoder."
      - alert: FecwireChannelSilent
        expr: max by (instance, mode, name) (fecwire_flow_active) == 0
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "No media of {{ $labels.name }} reaches {{ $labels.instance }}."
      - alert: FecwireOverloaded
        expr: >-
          sum by (instance) (increase(fecwire_frames_dropped_total{reason=~"rx_overrun|nic_overrun|tx_full|shed_parity"}[5m])) > 0
          or sum by (instance) (increase(fecwire_frames_passed_total{reason=~"flow_limit|handover_full|ring_full"}[5m])) > 0
          or sum by (instance) (increase(fecwire_packets_unprotected_total[5m])) > 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} is at a limit. Add workers or memory, or split its channels."
      - alert: FecwireShortOfMemory
        expr: max by (instance) (fecwire_memory_missing_bytes) > 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} passes its newest channels unprotected. Add about {{ $value | humanize1024 }}B to its memory setting."
      - alert: FecwireReloadRefused
        expr: fecwire_reload_failed == 1
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} refused its config, and runs on the old one."
