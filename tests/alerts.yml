# For `promtool test rules`: a healthy box raises nothing, and each fault raises its alert.
rule_files: [../deploy/monitoring/alerts.yml]
tests:
  - interval: 30s
    input_series:
      - { series: 'up{job="fecwire",instance="good"}', values: 1+0x30 }
      - { series: 'fecwire_healthy{instance="good"}', values: 1+0x30 }
      - { series: 'fecwire_reload_failed{instance="good"}', values: 0+0x30 }
      - { series: 'fecwire_flow_active{instance="good"}', values: 1+0x30 }
      - { series: 'fecwire_packets_received_total{instance="good",mode="decode"}', values: 0+900x30 }
      - { series: 'fecwire_packets_repaired_total{instance="good",mode="decode"}', values: 0+100x30 }
      - { series: 'fecwire_packets_parity_total{instance="good",mode="decode"}', values: 0+300x30 }
      - { series: 'fecwire_packets_lost_total{instance="good",mode="decode"}', values: 7+0x30 }
      - { series: 'fecwire_packets_received_total{instance="layered",mode="decode"}', values: 0+900x30 }
      - { series: 'fecwire_packets_parity_total{instance="layered",mode="decode"}', values: 0+0x30 }
      - { series: 'fecwire_layers_joined{instance="layered",mode="decode"}', values: 0+0x30 }
      - { series: 'up{job="fecwire",instance="a"}', values: 0+0x30 }
      - { series: 'fecwire_healthy{instance="b"}', values: 0+0x30 }
      - { series: 'fecwire_packets_lost_total{instance="c",mode="decode"}', values: 0+1x30 }
      - { series: 'fecwire_packets_repaired_total{instance="d"}', values: 0+250x30 }
      - { series: 'fecwire_packets_parity_total{instance="d"}', values: 0+300x30 }
      - { series: 'fecwire_packets_received_total{instance="e",mode="decode"}', values: 0+900x30 }
      - { series: 'fecwire_packets_parity_total{instance="e",mode="decode"}', values: 0+0x30 }
      - { series: 'fecwire_flow_active{instance="f"}', values: 0+0x30 }
      - { series: 'fecwire_frames_dropped_total{instance="g",reason="rx_overrun"}', values: 0+5x30 }
      - { series: 'fecwire_reload_failed{instance="h"}', values: 1+0x30 }
      - { series: 'fecwire_frames_passed_total{instance="i",reason="unreadable"}', values: 0+5x30 }
      - { series: 'fecwire_frames_dropped_total{instance="j",reason="stale"}', values: 0+5x30 }
      - { series: 'fecwire_frames_dropped_total{instance="k",reason="nic_overrun"}', values: 0+5x30 }
      - { series: 'fecwire_frames_passed_total{instance="l",reason="ring_full"}', values: 0+5x30 }
      - { series: 'fecwire_flow_outages_total{instance="good"}', values: 2+0x30 }
      - { series: 'fecwire_blocks_split_total{instance="good"}', values: 0+0x30 }
      - { series: 'fecwire_flow_outages_total{instance="outage"}', values: 0+0x20 1+0x9 }
      - { series: 'fecwire_blocks_split_total{instance="split"}', values: 0+500x30 }
      - { series: 'fecwire_memory_missing_bytes{instance="good"}', values: 0+0x30 }
      - { series: 'fecwire_memory_missing_bytes{instance="short"}', values: 8388608+0x30 }
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 12m
        exp_samples:
          - { labels: '{alertname="FecwireOutage",instance="outage"}', value: 1 }
          - { labels: '{alertname="FecwireParitySplit",instance="split"}', value: 1 }
          - { labels: '{alertname="FecwireShortOfMemory",instance="short"}', value: 1 }
          - { labels: '{alertname="FecwireDown",instance="a"}', value: 1 }
          - { labels: '{alertname="FecwireNotForwarding",instance="b"}', value: 1 }
          - { labels: '{alertname="FecwireLosingPackets",instance="c"}', value: 1 }
          - { labels: '{alertname="FecwireParityNearlyUsedUp",instance="d"}', value: 1 }
          - { labels: '{alertname="FecwireNoParity",instance="e"}', value: 1 }
          - { labels: '{alertname="FecwireChannelSilent",instance="f"}', value: 1 }
          - { labels: '{alertname="FecwireOverloaded",instance="g"}', value: 1 }
          - { labels: '{alertname="FecwireReloadRefused",instance="h"}', value: 1 }
          - { labels: '{alertname="FecwireUnreadableFrames",instance="i"}', value: 1 }
          - { labels: '{alertname="FecwireHung",instance="j"}', value: 1 }
          - { labels: '{alertname="FecwireOverloaded",instance="k"}', value: 1 }
          - { labels: '{alertname="FecwireOverloaded",instance="l"}', value: 1 }
