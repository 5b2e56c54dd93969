//! The `--report` file, version 1. Keys may be added; none may change its meaning or go.

use std::net::IpAddr;

use serde_json::{Value, json};

use super::{Distribution, FlowDetail, Mode, Snapshot, SwarmStatus};
use crate::frame::FlowKey;

pub fn to_json(snapshot: &Snapshot, mode: Mode) -> Value {
    json!({
            "version": 1,
            "mode": mode.to_string(),
            "totals": snapshot.totals(),
            "flows": snapshot.flows.keys().map(|key| flow_json(snapshot, key)).collect::<Vec<Value>>(),
            "expired_flows": snapshot.expired_flows,
            "passed": snapshot.meters.passed,
            "dropped": snapshot.meters.dropped,
            "events": snapshot.meters.events,
            "control": snapshot.meters.control,
            "memory": snapshot.meters.shortage,
            "swarm": snapshot.swarm.map(SwarmStatus::to_json),
            "histograms": {
                "time_in_box_ns": histogram(&snapshot.meters.time_in_box),
                "repair_delay_ns": histogram(&snapshot.meters.repair_delay),
                "loss_burst_packets": histogram(&snapshot.meters.loss_burst),
            }, })
}

/// The report of the first direction, with that of the second inside it if there is one.
pub fn merge_directions(mut directions: impl Iterator<Item = Value>) -> Value {
    let mut first = directions.next().unwrap_or_default();
    if let Some(reverse) = directions.next() {
        first["reverse"] = reverse;
    }
    first
}

pub fn flow_json(snapshot: &Snapshot, key: &FlowKey) -> Value {
    let detail = snapshot.details.get(key).cloned().unwrap_or_default();
    let FlowDetail { name, before, after, n, layers, peers, .. } = detail;
    let mut flow = json!({
        "flow": key.to_string(),
        "name": name.as_deref(),
        "source": IpAddr::from(key.source),
        "destination": IpAddr::from(key.destination),
        "port": key.port,
        "vlans": key.tags.vlans().collect::<Vec<u16>>(),
        "pppoe_session": key.tags.pppoe_session(),
    });
    snapshot.flows[key].named().for_each(|(name, count)| flow[name] = count.into());
    flow["loss_measured"] = snapshot.is_loss_measured(key).into();
    flow["transport_stream"] = json!({ "before": before, "after": after });
    flow["n"] = n.into();
    flow["layers"] = layers.into();
    flow["peers"] = peers.into();
    flow["slep_notice"] = super::slep::slep_notice(snapshot, key).into();
    flow
}

fn histogram(Distribution(histogram): &Distribution) -> Value {
    // A bucket is named by its lowest value, so a bound that was kept never looks exceeded.
    let lowest = |value: u64| histogram.lowest_equivalent(value);
    let at = |quantile: f64| lowest(histogram.value_at_quantile(quantile));
    let buckets =
        histogram.iter_recorded().map(|b| [lowest(b.value_iterated_to()), b.count_at_value()]);
    json!({
        "count": histogram.len(),
        "min": histogram.min(),
        "p50": at(0.5),
        "p90": at(0.9),
        "p99": at(0.99),
        "p999": at(0.999),
        "max": at(1.0),
        "buckets": buckets.collect::<Vec<[u64; 2]>>(),
    })
}
