//! Whether the host's firewall would cut the wire.
//!
//! With `br_netfilter`, which Docker and Kubernetes load, bridged IP traffic goes through the
//! host's forward chains as if it were routed. No option of one bridge exempts it. A box does not
//! change a firewall that other services rely on, so it refuses to start, and gives the rule to add.

use std::fs;

use super::bridge::BridgeProblem;
use crate::{
    os::{
        firewall::{ClosedChain, FirewallTool, closed_forward_chains},
        interface::BridgeOptions,
    },
    stats::word,
};

const SETTINGS: [&str; 2] = ["bridge-nf-call-iptables", "bridge-nf-call-ip6tables"];

/// Whether all bridges show the firewall their IPv4 traffic, and their IPv6. `None` for a kernel
/// that has not loaded `br_netfilter`.
pub fn sees_bridges() -> Option<[bool; 2]> {
    let read = |setting| fs::read(format!("/proc/sys/net/bridge/{setting}")).ok();
    Some([read(SETTINGS[0])?, read(SETTINGS[1])?].map(|value| !value.starts_with(b"0")))
}

/// A table that names the bridge or iptables' `physdev` was written with bridged
/// traffic in mind, and is taken to let through what its owner wants.
pub fn problem(bridge: &str, options: BridgeOptions) -> Option<BridgeProblem> {
    let by_default = sees_bridges()?;
    let is_seen = [0, 1].map(|version| by_default[version] || options.calls_firewall[version]);
    let seen_version =
        |chain: &ClosedChain| (0..2).find(|&version| is_seen[version] && chain.versions[version]);
    if is_seen == [false; 2] {
        return None;
    }
    let mut chains = closed_forward_chains();
    chains.retain(|chain| {
        seen_version(chain).is_some() && !chain.mentions(bridge) && !chain.mentions("physdev")
    });
    let setting = SETTINGS[seen_version(chains.first()?)?];
    let names: Vec<&str> = chains.iter().map(|chain| &*chain.name).collect();
    let rule = |chain: &ClosedChain| {
        let bridge = word(bridge);
        match chain.tool {
            FirewallTool::Iptables(tool) => {
                format!("{tool} -I FORWARD -i {bridge} -o {bridge} -j ACCEPT")
            }
            FirewallTool::Nft => {
                let place: Vec<String> = chain.name.splitn(3, ' ').map(word).collect();
                format!(
                    "nft insert rule {} iifname {bridge} oifname {bridge} accept",
                    place.join(" ")
                )
            }
        }
    };
    Some(BridgeProblem {
        cause: format!(
            "the host's firewall would drop what {bridge} forwards: br_netfilter \
             (net.bridge.{setting}) hands that to the chain {}",
            names.join(", and to ")
        ),
        fix: chains.iter().map(rule).collect::<Vec<String>>().join("; "),
    })
}
