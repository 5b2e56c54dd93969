//! The XDP program on a port: whose it is, putting ours there, and taking it off.
//!
//! Most drivers reset the link when a port gets its first program or loses its last, but not when
//! one program replaces another. So ours stays when the process ends, and then passes everything.
//!
//! Only CAP_SYS_ADMIN may look at a program that another process loaded, and the service does not
//! have that. So the port itself records which program is ours, in an alternative name with the
//! program's id. That needs no file system, and lasts exactly as long as the port does.

use std::os::fd::AsFd;

use anyhow::{Context, Result, bail, ensure};
use log::{info, warn};

use super::{claim, ports};
use crate::os::{
    interface::{Hook, Interface},
    netlink::Netlink,
    privileges,
    xdp::{Features, Maps, Program},
};

const LABEL_PREFIX: &str = "fecwire-xdp-";

fn label(program: u32) -> String {
    format!("{LABEL_PREFIX}{program}")
}

/// The program that a port has.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Occupant {
    None,
    Ours(u32, Hook),
    Foreign(u32, Hook),
}

impl Occupant {
    pub fn of(port: &Interface) -> Self {
        match port.program {
            None => Self::None,
            Some((id, hook)) if port.alternative_names.contains(&label(id)) => Self::Ours(id, hook),
            Some((id, hook)) => Self::Foreign(id, hook),
        }
    }
}

/// Loads the program with as many of the wanted features as this kernel has.
fn load(maps: &Maps, wanted: Features) -> Result<Program> {
    maps.program(wanted)
        .or_else(|_| maps.program(Features { tags_from: None, ..wanted }))
        .or_else(|_| maps.program(Features::default()))
        .context("the kernel refuses the XDP program: fecwire needs Linux 5.11 or later")
}

/// A program that is on its port, or will take the place of an earlier one of ours there.
pub struct Placement {
    port: u32,
    program: Program,
    hook: Hook,
}

impl Placement {
    /// Makes sure that a program of ours runs at `hook`. If one does, it stays until
    /// [`Self::take_over`]: until the queues are bound, it may be that of a box which is starting.
    pub fn new(
        netlink: &Netlink,
        port: u32,
        maps: &Maps,
        hook: Hook,
        asks_for_tags: bool,
    ) -> Result<Self> {
        // Generic XDP has every frame in one buffer, with its tags.
        let is_native = hook == Hook::Native;
        let tags_from = (is_native && asks_for_tags).then_some(port);
        let program = load(maps, Features { multi_buffer: is_native, tags_from })?;
        let placement = Self { port, program, hook };
        let port = netlink.by_index(port)?;
        match Occupant::of(&port) {
            Occupant::Ours(_, present) if present == hook => return Ok(placement),
            Occupant::Ours(_, present) => {
                if present == Hook::Native {
                    warn!("{} leaves native XDP, which may reset its link", port.name);
                }
                netlink.detach(port.index, present)?;
            }
            Occupant::None | Occupant::Foreign(..) => {}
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
        let replaces = match Occupant::of(&port) {
            Occupant::Ours(id, _) if id == self.program.id() => return Ok(()),
            Occupant::Ours(..) => true,
            Occupant::None => false,
            Occupant::Foreign(id, _) => bail!(foreign(&port, id)),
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

#[derive(Debug, clap::Args)]
pub struct DetachArgs {
    /// The ports. Most drivers reset the link, for 1 to 10 s
    #[arg(value_name = "IF", required_unless_present = "all")]
    ports: Vec<String>,
    /// Every port that has fecwire's program
    #[arg(long, conflicts_with = "ports")]
    all: bool,
}

/// `fecwire detach`. A port that it must leave alone does not keep it from the others.
pub fn detach(args: &DetachArgs) -> Result<()> {
    let netlink = Netlink::open()?;
    let mut ports: Vec<Interface> =
        args.ports.iter().map(|name| ports::find(&netlink, name)).collect::<Result<_>>()?;
    if args.all {
        let all = nix::net::if_::if_nameindex()?;
        ports.extend(all.iter().filter_map(|each| netlink.by_index(each.index()).ok()));
        ports.retain(|port| matches!(Occupant::of(port), Occupant::Ours(..)));
        if ports.is_empty() {
            info!("no port has fecwire's XDP program");
            return Ok(());
        }
    }
    privileges::check()?;
    let failures: Vec<String> = ports
        .iter()
        .filter_map(|port| detach_one(&netlink, port.index).err())
        .map(|error| format!("{error:#}"))
        .collect();
    ensure!(failures.is_empty(), failures.join("\n"));
    Ok(())
}

fn detach_one(netlink: &Netlink, port: u32) -> Result<()> {
    claim::ensure_unserved(&netlink.by_index(port)?)?;
    let port = netlink.by_index(port)?;
    match Occupant::of(&port) {
        Occupant::None => info!("{} has no XDP program", port.name),
        Occupant::Foreign(id, _) => {
            bail!("{} has XDP program {id}, which is not fecwire's, so it stays", port.name)
        }
        Occupant::Ours(_, hook) => {
            netlink
                .detach(port.index, hook)
                .with_context(|| format!("cannot take the program off {}", port.name))?;
            info!("took the XDP program off {}", port.name);
        }
    }
    remove_stale_labels(netlink, port.index)
}
