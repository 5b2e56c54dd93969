//! The metrics of a node in a swarm.

use std::fmt::Write;

use crate::stats::{SwarmState, SwarmStatus};

pub fn metrics(status: &SwarmStatus) -> String {
    let mut text = String::new();
    let mut family = |name: &str, help: &str, samples: &[(String, u64)]| {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        writeln!(text, "# HELP fecwire_swarm_{name} {help}\n# TYPE fecwire_swarm_{name} {kind}")
            .ok();
        for (labels, value) in samples {
            writeln!(text, "fecwire_swarm_{name}{labels} {value}").ok();
        }
    };
    let states = SwarmState::ALL
        .map(|state| (format!("{{state=\"{}\"}}", state.name()), u64::from(state == status.state)));
    family("state", "Whether the node can repair its stream, and if not, why.", &states);
    let one = |value: u64| [(String::new(), value)];
    family("peers", "Nodes that it knows of.", &one(status.peers as u64));
    family(
        "partners",
        "Nodes with the same stream, that it pulls from.",
        &one(status.partners as u64),
    );
    for (name, count) in status.counters.named() {
        family(&format!("{name}_total"), &format!("The node's counter `{name}`."), &one(count));
    }
    text
}
