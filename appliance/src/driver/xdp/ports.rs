//! A box's two ports, and whether they forward.

use anyhow::{Context, Result, anyhow, ensure};
use nix::net::if_::{if_nameindex, if_nametoindex};

use crate::os::{
    interface::Interface,
    netlink::{LinkWatch, Netlink},
    privileges,
};

pub struct PortPair {
    from: Interface,
    to: Interface,
    netlink: Netlink,
    watch: LinkWatch,
}

pub struct PortFault {
    pub cause: String,
    /// Whether the fault is at the out port. If it is not, what the box holds may still leave.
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
        port.is_ethernet && port.bridge.is_none(),
        "{name} is not an Ethernet port: name a NIC or a veth"
    );
    Ok(port)
}

impl PortPair {
    /// Finds the ports. It changes nothing yet.
    pub fn find(from: &str, to: &str) -> Result<Self> {
        let netlink = Netlink::open()?;
        let watch = LinkWatch::open()?;
        let from = find(&netlink, from)?;
        let to = find(&netlink, to)?;
        ensure!(from.index != to.index, "--in and --out are one interface: name two");
        privileges::check()?;
        Ok(Self { from, to, netlink, watch })
    }

    /// The in port as it was when it was found.
    pub fn from(&self) -> &Interface {
        &self.from
    }

    /// The out port as it was when it was found.
    pub fn to(&self) -> &Interface {
        &self.to
    }

    /// The in port and the out port as they are now.
    pub fn read(&self) -> Result<[Interface; 2]> {
        let look = |port: &Interface| {
            let gone = || format!("{} has gone: start again when it is back", port.name);
            self.netlink.by_index(port.index).with_context(gone)
        };
        Ok([look(&self.from)?, look(&self.to)?])
    }

    /// Waits until an interface changes or a signal comes, at most for this long. True on a change.
    pub fn wait(&self, milliseconds: u16) -> bool {
        self.watch.wait(milliseconds)
    }
}

impl PortFault {
    /// Why the bridge would not carry a frame from one port to the other, if it would not.
    pub fn between([from, to]: &[Interface; 2]) -> Option<Self> {
        let cause = |port: &Interface| match port {
            Interface { has_link: false, name, .. } => Some(format!("{name} has no link")),
            Interface { forwards: false, name, .. } => Some(format!("the bridge blocks {name}")),
            _ => None,
        };
        let causes: Vec<String> = [from, to].into_iter().filter_map(cause).collect();
        if !causes.is_empty() {
            return Some(Self { cause: causes.join(", and "), at_out: cause(to).is_some() });
        }
        let cause = "the ports are in different bridges".into();
        (from.controller != to.controller).then_some(Self { cause, at_out: true })
    }
}
