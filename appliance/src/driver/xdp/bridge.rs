//! The bridge that makes a box's ports a wire for all that the box does not select.

use std::fs;

use anyhow::{Context, Result, bail};
use log::{info, warn};
use nix::net::if_::if_nametoindex;

use super::firewall;
use crate::{
    os::{
        interface::Interface,
        netlink::{LINK_LOCAL_GROUPS, Netlink},
    },
    stats::word,
};

/// A bridge whose name starts with this is a box's own, and a box configures it. Any other is the
/// user's, and a box changes none of its options.
const PREFIX: &str = "fecwire";

/// Something that keeps a bridge from being a wire.
pub struct BridgeProblem {
    pub cause: String,
    /// Shell commands.
    pub fix: String,
}

/// The bridge that two ports are in, or would be put in.
pub enum Bridge {
    /// There is none yet, and this name is free.
    New(String),
    Own(Interface),
    Users(Interface),
}

impl Bridge {
    /// `None` if a port belongs to something that the other cannot join.
    pub fn of(netlink: &Netlink, ports: [&Interface; 2]) -> Result<Option<Self>> {
        let Some(index) = ports[0].controller.or(ports[1].controller) else {
            let mut names = (0..).map(|n| format!("{PREFIX}{n}"));
            return Ok(names.find(|name| if_nametoindex(&**name).is_err()).map(Self::New));
        };
        let found = netlink.by_index(index)?;
        let is_own = found.name.starts_with(PREFIX);
        let fits = |port: &Interface| port.controller.map_or(is_own, |own| own == index);
        let is_usable = found.bridge.is_some() && ports.into_iter().all(fits);
        Ok(is_usable.then_some(if is_own { Self::Own(found) } else { Self::Users(found) }))
    }

    pub fn name(&self) -> &str {
        match self {
            Self::New(name) => name,
            Self::Own(bridge) | Self::Users(bridge) => &bridge.name,
        }
    }

    /// The host's firewall, if it would drop what the bridge forwards.
    pub fn firewall(&self) -> Option<BridgeProblem> {
        let options = match self {
            Self::New(_) => None,
            Self::Own(bridge) | Self::Users(bridge) => bridge.bridge,
        };
        firewall::problem(self.name(), options.unwrap_or_default())
    }

    /// What a user's bridge keeps back.
    pub fn problems(&self, ports: [&Interface; 2]) -> Vec<BridgeProblem> {
        let Self::Users(bridge) = self else { return Vec::new() };
        let options = bridge.bridge.unwrap_or_default();
        let name = &bridge.name;
        let set = |option: &str| format!("ip link set dev {} type bridge {option}", word(name));
        let mut found = Vec::new();
        if options.snoops {
            found.push(BridgeProblem {
                cause: format!(
                    "{name} snoops multicast, so it may keep groups back while no box runs"
                ),
                fix: set("mcast_snooping 0"),
            });
        }
        if options.filters_vlans {
            found.push(BridgeProblem {
                cause: format!(
                    "{name} filters VLANs, so it drops those that it has not been given"
                ),
                fix: set("vlan_filtering 0"),
            });
        }
        let blocked = |port: &Interface| LINK_LOCAL_GROUPS & !(bridge.group_mask | port.group_mask);
        let groups = blocked(ports[0]) | blocked(ports[1]);
        let protocols = [(0x2, "LACP"), (0x3, "802.1X"), (0xe, "LLDP, PTP")];
        let stopped = protocols.iter().filter(|(group, _)| groups >> group & 1 == 1);
        let stopped: Vec<&str> = stopped.map(|&(_, protocol)| protocol).collect();
        if !stopped.is_empty() {
            let open = |port: &Interface| {
                let mask = port.group_mask | LINK_LOCAL_GROUPS;
                format!(
                    "ip link set dev {} type bridge_slave group_fwd_mask {mask:#x}",
                    word(&port.name)
                )
            };
            found.push(BridgeProblem {
                cause: format!("the forwarding mask of {name} stops {}", stopped.join(", ")),
                fix: ports.map(open).join("; "),
            });
        }
        found
    }
}

/// Puts both ports in one bridge unless they are, and brings all three up.
pub fn set_up(netlink: &Netlink, ports: [&Interface; 2]) -> Result<Interface> {
    let [from, to] = ports.map(|port| &port.name);
    let Some(bridge) = Bridge::of(netlink, ports)? else {
        bail!(
            "{from} and {to} are not ports of one bridge, and one is taken: put both in one bridge, \
             or free both with `ip link set PORT nomaster`"
        );
    };
    if let Some(BridgeProblem { cause, fix }) = bridge.firewall() {
        bail!("{cause}. Run: {fix}");
    }
    for BridgeProblem { cause, fix } in bridge.problems(ports) {
        warn!("{cause}. Run: {fix}");
    }
    let bridge = match bridge {
        Bridge::Users(bridge) => bridge,
        Bridge::Own(bridge) => add_ports(netlink, bridge, ports)?,
        Bridge::New(name) => {
            let bridge = netlink.add_bridge(&name).context("cannot make a bridge")?;
            switch_ipv6_off(netlink, &bridge);
            info!("made bridge {name} of {from} and {to}; it stays after exit");
            add_ports(netlink, bridge, ports)?
        }
    };
    for link in [ports[0], ports[1], &bridge] {
        netlink
            .set_up(link.index, true)
            .with_context(|| format!("cannot bring {} up", link.name))?;
    }
    Ok(bridge)
}

fn add_ports(netlink: &Netlink, bridge: Interface, ports: [&Interface; 2]) -> Result<Interface> {
    for port in ports {
        switch_ipv6_off(netlink, port);
        netlink
            .set_controller(port.index, bridge.index)
            .and_then(|()| netlink.forward_everything(port.index))
            .with_context(|| format!("cannot add {} to bridge {}", port.name, bridge.name))?;
    }
    Ok(bridge)
}

/// An interface with IPv6 solicits routers and reports groups whenever its link comes up, and
/// takes an address from any router advertisement that crosses the box.
fn switch_ipv6_off(netlink: &Netlink, Interface { index, name, .. }: &Interface) {
    let setting = format!("/proc/sys/net/ipv6/conf/{name}/disable_ipv6");
    let is_on = fs::read(&setting).is_ok_and(|value| value.starts_with(b"0"));
    if is_on && let Err(error) = fs::write(&setting, "1") {
        netlink.silence(*index);
        warn!("{name} may send IPv6 frames of its own: cannot write 1 to {setting}: {error}");
    }
}
