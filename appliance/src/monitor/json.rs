//! The JSON that a box gives to `fecwire status`: its report, with some more keys.

use serde_json::{Value, json};

use super::{BoxStatus, DirectionStatus, history::RecentStats};
use crate::{
    SECOND,
    frame::FlowKey,
    stats::{flow_json, merge_directions, split_warning, to_json},
};

pub fn render(view: &BoxStatus) -> Value {
    let direction = |direction: &DirectionStatus| {
        let DirectionStatus { snapshot, mode, flows, unseen, .. } = direction;
        let mut report = to_json(snapshot, *mode);
        // The report lists flows by key. The status lists them by health, as `flows` does.
        let flow = |(key, recent): &(FlowKey, RecentStats)| {
            let mut flow = flow_json(snapshot, key);
            flow["recent"] = json!(recent);
            flow
        };
        report["flows"] = flows.iter().map(flow).collect();
        report["unseen"] =
            unseen.iter().map(|(name, flow)| json!({ "name": &**name, "match": flow })).collect();
        report["description"] = json!(direction.description);
        report["split_warning"] = json!(split_warning(snapshot));
        report["trouble"] = json!(direction.trouble);
        report
    };
    let mut status = merge_directions(view.directions.iter().map(direction));
    status["uptime_seconds"] = json!(view.uptime / SECOND);
    status["reload_error"] = json!(view.reload_error);
    status
}
