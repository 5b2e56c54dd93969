//! The JSON that a box gives to `fecwire status`: its report, with some more keys.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use super::{BoxStatus, DirectionStatus};
use crate::{
    SECOND,
    stats::{merge_directions, to_json},
};

pub fn render(view: &BoxStatus) -> Value {
    let direction = |direction: &DirectionStatus| {
        let mut report: Value = to_json(&direction.snapshot, direction.mode);
        let recent: BTreeMap<_, _> = direction
            .flows
            .iter()
            .enumerate()
            .map(|(rank, (key, recent))| (key, (rank, recent)))
            .collect();
        let mut flows: Vec<(usize, Value)> = Vec::new();
        for (mut flow, (rank, recent)) in report["flows"]
            .as_array_mut()
            .into_iter()
            .flat_map(std::mem::take)
            .zip(recent.into_values())
        {
            flow["recent"] = json!(recent);
            flows.push((rank, flow));
        }
        flows.sort_by_key(|(rank, _)| *rank);
        report["flows"] = flows.into_iter().map(|(_, flow)| flow).collect();
        report["unseen"] = direction
            .unseen
            .iter()
            .map(|(name, flow)| json!({ "name": &**name, "match": flow }))
            .collect();
        report["description"] = json!(direction.description);
        report["trouble"] = json!(direction.trouble);
        report
    };
    let mut status = merge_directions(view.directions.iter().map(direction));
    status["uptime_seconds"] = json!(view.uptime / SECOND);
    status["reload_error"] = json!(view.reload_error);
    status
}
