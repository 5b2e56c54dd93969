//! The XDP program on a port: whose it is, putting ours there, and taking it off.
//!
//! Most drivers reset the link when a port gets its first program or loses its last, but not when
//! one program replaces another. So ours stays when the process ends, and then passes everything.
//!
//! Only CAP_SYS_ADMIN may look at a program that another process loaded, and the service does not
//! have that. So the port itself records which program is ours, in an alternative name with the
//! program's id. That needs no file system, and lasts exactly as long as the port does.

use std::os::fd::AsFd;

use anyhow::{Context, Result, bail};
use log::{info, warn};

use super::claim;
use crate::os::{
    interface::{Hook, Interface},
    netlink::Netlink,
    xdp::{XdpFeatures, XdpMaps, XdpProgram},
};

const LABEL_PREFIX: &str = "fecwire-xdp-";

fn label(program: u32) -> String {
    format!("{LABEL_PREFIX}{program}")
}

/// The program that a port has.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum PortProgram {
    None,
    Ours(u32, Hook),
    Foreign(u32, Hook),
}

impl PortProgram {
    pub fn of(port: &Interface) -> Self {
        match port.program {
            None => Self::None,
            Some((id, hook)) if port.alternative_names.contains(&label(id)) => Self::Ours(id, hook),
            Some((id, hook)) => Self::Foreign(id, hook),
        }
    }
}

/// Loads the program with as many of the wanted features as this kernel has.
fn load(maps: &XdpMaps, wanted: XdpFeatures) -> Result<XdpProgram> {
    maps.program(wanted)
        .or_else(|_| maps.program(XdpFeatures { tags_from: None, ..wanted }))
        .or_else(|_| maps.program(XdpFeatures::default()))
        .context("the kernel refuses the XDP program: fecwire needs Linux 5.11 or later")
}

/// A program that is on its port, or will take the place of an earlier one of ours there.
pub struct ProgramPlacement {
    port: u32,
    program: XdpProgram,
    hook: Hook,
}

impl ProgramPlacement {
    /// Makes sure that a program of ours runs at `hook`. If one does, it stays until
    /// [`Self::take_over`]: until the queues are bound, it may be that of a box which is starting.
    pub fn new(
        netlink: &Netlink,
        port: u32,
        maps: &XdpMaps,
        hook: Hook,
        asks_for_tags: bool,
    ) -> Result<Self> {
        // Generic XDP has every frame in one buffer, with its tags.
        let is_native = hook == Hook::Native;
        let tags_from = (is_native && asks_for_tags).then_some(port);
        let program = load(maps, XdpFeatures { multi_buffer: is_native, tags_from })?;
        let placement = Self { port, program, hook };
        let port = netlink.by_index(port)?;
        match PortProgram::of(&port) {
            PortProgram::Ours(_, present) if present == hook => return Ok(placement),
            PortProgram::Ours(_, present) => {
                if present == Hook::Native {
                    warn!("{} leaves native XDP, which may reset its link", port.name);
                }
                netlink.detach(port.index, present)?;
            }
            PortProgram::None | PortProgram::Foreign(..) => {}
        }
        placement.take_over(netlink)?;
        if is_native && !port.is_veth {
            info!("{} has its first XDP program, which may reset its link once", port.name);
        }
        Ok(placement)
    }

    /// Puts the program on the port, unless it is there.
    pub fn take_over(&self, netlink: &Netlink) -> Result<()> {
        let port = netlink.by_index(self.port)?;
        let replaces = match PortProgram::of(&port) {
            PortProgram::Ours(id, _) if id == self.program.id() => return Ok(()),
            PortProgram::Ours(..) => true,
            PortProgram::None => false,
            PortProgram::Foreign(id, _) => bail!(foreign(&port, id)),
        };
        // The label comes first, so that the program is never there without it.
        netlink
            .add_alternative_name(port.index, &label(self.program.id()))
            .with_context(|| format!("cannot give {} an alternative name", port.name))?;
        let attached = netlink.attach(port.index, self.program.as_fd(), self.hook, replaces);
        remove_stale_labels(netlink, port.index)?;
        attached.with_context(|| format!("{} refuses the program", port.name))
    }

    pub fn hook(&self) -> Hook {
        self.hook
    }

    /// Whether it can put back a VLAN tag that was stripped.
    pub fn restores_tags(&self) -> bool {
        self.program.features().tags_from.is_some()
    }
}

pub fn foreign(port: &Interface, id: u32) -> String {
    format!("{} has XDP program {id}, which is not fecwire's: stop or remove it first", port.name)
}

fn remove_stale_labels(netlink: &Netlink, port: u32) -> Result<()> {
    let port = netlink.by_index(port)?;
    let current = port.program.map(|(id, _)| label(id));
    for name in &port.alternative_names {
        if name.starts_with(LABEL_PREFIX) && Some(name) != current.as_ref() {
            netlink.remove_alternative_name(port.index, name)?;
        }
    }
    Ok(())
}

/// Takes fecwire's program off a port, unless a running box uses it.
pub fn detach(netlink: &Netlink, port: u32) -> Result<()> {
    claim::ensure_unserved(&netlink.by_index(port)?)?;
    let port = netlink.by_index(port)?;
    match PortProgram::of(&port) {
        PortProgram::None => info!("{} has no XDP program", port.name),
        PortProgram::Foreign(id, _) => {
            bail!("{} has XDP program {id}, which is not fecwire's, so it stays", port.name)
        }
        PortProgram::Ours(_, hook) => {
            netlink
                .detach(port.index, hook)
                .with_context(|| format!("cannot take the program off {}", port.name))?;
            info!("took the XDP program off {}", port.name);
        }
    }
    remove_stale_labels(netlink, port.index)
}
