//! A box's two ports, and the bridge that makes them a wire.

use std::os::fd::AsFd;

use anyhow::{Context, Result, anyhow, bail, ensure};
use log::info;
use nix::{
    net::if_::{if_nameindex, if_nametoindex},
    poll::{PollFd, PollFlags, poll},
};

use crate::os::{
    netlink::{Interface, LinkWatch, Netlink},
    privileges,
};

pub const BRIDGE_PREFIX: &str = "fecwire";

pub struct Ports {
    pub from: Interface,
    pub to: Interface,
    netlink: Netlink,
    watch: LinkWatch,
}

pub struct Obstacle {
    pub cause: String,
    /// If not, what the box holds may still leave.
    pub at_out: bool,
}

/// Looks an interface up, and explains if it cannot be a port.
pub fn find(netlink: &Netlink, name: &str) -> Result<Interface> {
    let index = if_nametoindex(name).map_err(|_| {
        let all = if_nameindex()
            .map(|all| all.iter().map(|i| i.name().to_string_lossy().into_owned()).collect());
        let names: Vec<String> = all.unwrap_or_default();
        anyhow!("there is no interface named {name:?}: choose from {}", names.join(", "))
    })?;
    let port = netlink.by_index(index)?;
    ensure!(
        port.is_ethernet && !port.is_bridge,
        "{name} is not an Ethernet port: name a NIC or a veth"
    );
    Ok(port)
}

impl Ports {
    /// Finds the ports. It changes nothing yet.
    pub fn find(from: &str, to: &str) -> Result<Self> {
        let (netlink, watch) = (Netlink::open()?, LinkWatch::open()?);
        let (from, to) = (find(&netlink, from)?, find(&netlink, to)?);
        ensure!(from.index != to.index, "--in and --out are one interface: name two");
        privileges::check()?;
        Ok(Self { from, to, netlink, watch })
    }

    /// Puts both in one bridge unless they are, and brings all three up. Gives its index.
    pub fn bridge(&self) -> Result<u32> {
        let Self { from, to, netlink, .. } = self;
        let bridge = match from.controller.or(to.controller) {
            Some(index) => netlink.by_index(index)?,
            None => {
                let mut names = (0..).map(|n| format!("{BRIDGE_PREFIX}{n}"));
                let name = names.find(|name| if_nametoindex(&**name).is_err()).unwrap_or_default();
                let bridge = netlink.add_bridge(&name).context("cannot make a bridge")?;
                info!("made bridge {name} of {} and {}; it stays after exit", from.name, to.name);
                bridge
            }
        };
        for port in [from, to] {
            match port.controller {
                Some(index) if index == bridge.index && bridge.is_bridge => {}
                None if bridge.name.starts_with(BRIDGE_PREFIX) => {
                    netlink.set_controller(port.index, bridge.index).with_context(|| {
                        format!("cannot add {} to bridge {}", port.name, bridge.name)
                    })?
                }
                _ => bail!(
                    "{} and {} are not ports of one bridge, and one belongs to {}: put both in one \
                     bridge, or free both with `ip link set PORT nomaster`",
                    from.name,
                    to.name,
                    bridge.name
                ),
            }
        }
        [from, to, &bridge].into_iter().try_for_each(|link| {
            netlink
                .set_up(link.index, true)
                .with_context(|| format!("cannot bring {} up", link.name))
        })?;
        Ok(bridge.index)
    }

    /// Why the bridge would not now carry a frame from one port to the other, if it would not.
    pub fn obstacle(&self) -> Result<Option<Obstacle>> {
        let look = |port: &Interface| {
            let gone = || format!("{} has gone: start again when it is back", port.name);
            self.netlink.by_index(port.index).with_context(gone)
        };
        let ports = [look(&self.to)?, look(&self.from)?];
        let apart = ports[0].controller != ports[1].controller;
        Ok(ports.iter().find_map(|port| {
            let cause = match port {
                Interface { has_link: false, name, .. } => format!("{name} has no link"),
                Interface { forwards: false, name, .. } => format!("the bridge blocks {name}"),
                _ => apart.then(|| "the ports are in different bridges".into())?,
            };
            Some(Obstacle { cause, at_out: port.index == self.to.index })
        }))
    }

    /// Waits until an interface changes or a signal comes, at most for this long. True on a change.
    pub fn wait(&self, milliseconds: u16) -> bool {
        let changed = poll(&mut [PollFd::new(self.watch.as_fd(), PollFlags::POLLIN)], milliseconds);
        self.watch.clear();
        changed == Ok(1)
    }
}
