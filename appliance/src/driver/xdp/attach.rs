//! Puts the program on the ports and binds the sockets, in the fastest mode that they support.
//!
//! The program is placed once. Only the sockets are tried in one mode after another.

use std::{fmt, thread, time::Duration};

use anyhow::{Result, ensure};
use core_affinity::CoreId;
use fecwire_xdp::MAX_QUEUES;
use log::{debug, info, warn};
use nix::{
    errno::Errno,
    sched::{sched_getaffinity, sched_setaffinity},
    unistd::Pid,
};

use super::{
    XdpOptions,
    hook::{PortProgram, ProgramPlacement},
};
use crate::{
    SECOND,
    os::{
        self, ethtool,
        interface::{Hook, Interface},
        netlink::Netlink,
        xdp::{Steering, XdpMaps, XdpSupport},
        xsk::{Layout, XskSockets},
    },
};

/// RX ring sizes, from 80 ms of a gigabit down to what fits in 8 MiB of locked memory.
const RINGS: [usize; 4] = [8192, 2048, 1024, 256];

#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum XdpMode {
    /// The NIC reads and writes the box's memory
    ZeroCopy,
    /// XDP in the driver, with a copy
    Native,
    /// XDP in the network stack: any port has it
    Generic,
}

impl fmt::Display for XdpMode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::ZeroCopy => "zero-copy XDP",
            Self::Native => "native XDP in copy mode",
            Self::Generic => "generic XDP",
        })
    }
}

/// The maps and the sockets of one direction.
pub struct Attachment {
    pub mode: XdpMode,
    pub maps: XdpMaps,
    pub layout: Layout,
    /// Each worker's core and sockets.
    pub workers: Vec<(usize, XskSockets)>,
}

/// `steerings` has one entry for the way from in to out, and may have one for the way back.
pub fn attach(
    ports: [&Interface; 2],
    steerings: &[Steering],
    cores: &[usize],
    options: &XdpOptions,
) -> Result<Vec<Attachment>> {
    let netlink = Netlink::open()?;
    let mut zero_copy = options.mode.is_none_or(|mode| mode == XdpMode::ZeroCopy);
    if zero_copy && let Err(reason) = check_zero_copy(ports) {
        fall_back(XdpMode::ZeroCopy, reason, options)?;
        zero_copy = false;
    }
    let maps: Vec<XdpMaps> = steerings.iter().map(XdpMaps::new).collect::<Result<_>>()?;
    let mut placements = Vec::new();
    for (port, maps) in ports.into_iter().zip(&maps) {
        placements.push(place(&netlink, port, maps, options)?);
    }
    if placements.len() == 1 && placements[0].hook() == Hook::Native {
        placements.extend(place_idle(&netlink, ports[1]));
    }
    if zero_copy && let Err(reason) = check_native(&netlink, ports) {
        fall_back(XdpMode::ZeroCopy, reason, options)?;
        zero_copy = false;
    }

    let bind = |zero_copy| bind_in_mode(ports, steerings.len(), zero_copy, cores, options);
    let (layout, workers) = match bind(zero_copy) {
        Err(reason) if zero_copy && os::errno(&reason) != Some(Errno::EBUSY) => {
            fall_back(XdpMode::ZeroCopy, explain(reason, options), options)?;
            bind(false)
        }
        result => result,
    }
    .map_err(|error| explain(error, options))?;

    let mut attachments = Vec::new();
    for ((mut maps, workers), placement) in maps.into_iter().zip(workers).zip(&placements) {
        for (_, sockets) in &workers {
            for (queue, socket) in sockets.queues().zip(sockets.fds()) {
                maps.set_socket(queue, socket)?;
            }
        }
        let mode = match placement.hook() {
            Hook::Native if layout.zero_copy => XdpMode::ZeroCopy,
            Hook::Native => XdpMode::Native,
            Hook::Generic => XdpMode::Generic,
        };
        attachments.push(Attachment { mode, maps, layout, workers });
    }
    placements.iter().try_for_each(|placement| placement.take_over(&netlink))?;
    Ok(attachments)
}

/// Says why a mode cannot be used. That is an error if the flags ask for a mode.
fn fall_back(mode: XdpMode, reason: anyhow::Error, options: &XdpOptions) -> Result<()> {
    ensure!(options.mode.is_none(), "cannot use {mode}: {reason:#}. Leave out --xdp-mode");
    info!("cannot use {mode}: {reason:#}");
    Ok(())
}

/// Checks for what rules zero-copy out and can be seen before anything is changed.
fn check_zero_copy(ports: [&Interface; 2]) -> Result<()> {
    for port in ports {
        let Interface { name, mtu, .. } = port;
        let is_refused = port.is_veth || XdpSupport::of(port.index)?.zero_copy == Some(false);
        ensure!(!is_refused, "the driver of {name} does not support it");
        let limit = Layout::MAX_ZERO_COPY_MTU;
        ensure!(*mtu <= limit, "{name} has an MTU of {mtu}, and the limit is {limit}");
    }
    Ok(())
}

/// Drivers work in zero-copy only while they run a program, also to send.
fn check_native(netlink: &Netlink, ports: [&Interface; 2]) -> Result<()> {
    for port in ports {
        let hook = netlink.by_index(port.index)?.program.map(|(_, hook)| hook);
        ensure!(hook == Some(Hook::Native), "the driver of {} runs no XDP program", port.name);
    }
    Ok(())
}

/// Places the program of a port that media comes in on: in the driver, if that takes it.
fn place(
    netlink: &Netlink,
    port: &Interface,
    maps: &XdpMaps,
    options: &XdpOptions,
) -> Result<ProgramPlacement> {
    // This comes first, because mlx5 reopens its queues for it.
    let strips_tags = port.is_veth || !keep_tags(port);
    let place = |hook| ProgramPlacement::new(netlink, port.index, maps, hook, strips_tags);
    let placement = match options.mode {
        Some(XdpMode::Generic) => place(Hook::Generic)?,
        _ => place(Hook::Native).or_else(|reason| {
            fall_back(options.mode.unwrap_or(XdpMode::Native), reason, options)?;
            place(Hook::Generic)
        })?,
    };
    if port.is_veth && !placement.restores_tags() {
        let name = &port.name;
        info!("in this mode, VLAN flows need `ethtool -K PEER txvlan off` on the peer of {name}");
    }
    Ok(placement)
}

/// Gives an out port a program that steers nothing, in any mode, so that a later change to
/// zero-copy or to working both ways does not reset its link. A box can do without it.
fn place_idle(netlink: &Netlink, port: &Interface) -> Option<ProgramPlacement> {
    if let PortProgram::Foreign(..) = PortProgram::of(port) {
        return None;
    }
    XdpMaps::new(&Steering::default())
        .and_then(|maps| ProgramPlacement::new(netlink, port.index, &maps, Hook::Native, false))
        .inspect_err(|error| debug!("{error:#}"))
        .ok()
}

/// Switches VLAN stripping off, since few drivers can say which tag they stripped. False if it
/// stays on. On veth it would have no effect: there the sender keeps a tag outside the frame.
fn keep_tags(Interface { name, .. }: &Interface) -> bool {
    if ethtool::strips_tags(name) {
        if let Err(error) = ethtool::keep_tags(name) {
            warn!("{name} strips VLAN tags ({error}): select only untagged flows");
            return false;
        }
        info!("switched rxvlan off on {name}, so that VLAN tags stay in the frames");
    }
    true
}

/// For each direction, its workers' cores and sockets.
type BoundSockets = Vec<Vec<(usize, XskSockets)>>;

/// Binds with the largest rings that the limit on locked memory allows.
fn bind_in_mode(
    ports: [&Interface; 2],
    directions: usize,
    zero_copy: bool,
    cores: &[usize],
    options: &XdpOptions,
) -> Result<(Layout, BoundSockets)> {
    let frame_size = Layout::frame_size_for(ports[0].mtu.max(ports[1].mtu), zero_copy);
    let XdpOptions { huge_pages, busy_poll, .. } = *options;
    // A process that has just ended can keep its locked memory a little longer.
    let deadline = os::now() + SECOND / 2;
    let mut size = 0;
    loop {
        let layout = Layout { frame_size, ring: RINGS[size], zero_copy, huge_pages, busy_poll };
        match bind(ports, directions, layout, cores) {
            Ok(workers) => {
                if size > 0 {
                    let ring = layout.ring;
                    warn!(
                        "locked memory is short, so rings hold only {ring} frames: raise `ulimit -l`"
                    );
                }
                return Ok((layout, workers));
            }
            Err(error) => match os::errno(&error) {
                Some(Errno::ENOBUFS | Errno::ENOMEM) if os::now() < deadline => {
                    thread::sleep(Duration::from_millis(100));
                }
                Some(Errno::ENOBUFS) if size + 1 < RINGS.len() => size += 1,
                _ => return Err(error),
            },
        }
    }
}

fn explain(error: anyhow::Error, options: &XdpOptions) -> anyhow::Error {
    anyhow::Error::msg(match os::errno(&error) {
        Some(Errno::EBUSY) => format!("{error:#}: stop the program that is using the port"),
        Some(Errno::ENOMEM) if options.huge_pages => {
            "there are too few huge pages: reserve some with `sysctl vm.nr_hugepages=128`".into()
        }
        Some(Errno::ENOBUFS) => {
            "too little memory may be locked: raise `ulimit -l`, or grant CAP_IPC_LOCK".into()
        }
        _ => return error,
    })
}

fn bind(
    [from, to]: [&Interface; 2],
    directions: usize,
    layout: Layout,
    cores: &[usize],
) -> Result<BoundSockets> {
    // These are read now, because a first program can change the number of queues.
    let [(in_rx, in_tx), (out_rx, out_tx)] = [from, to].map(|port| ethtool::queues(&port.name));
    let most =
        if directions == 1 { in_rx.min(out_tx) } else { in_rx.min(in_tx).min(out_rx).min(out_tx) };
    let count = most.min((cores.len() / directions).max(1)).min(MAX_QUEUES).min(super::MAX_WORKERS);
    let mut workers: BoundSockets = (0..directions).map(|_| Vec::new()).collect();
    for worker in 0..count {
        let share =
            |all: usize| -> Vec<usize> { (worker..all.min(MAX_QUEUES)).step_by(count).collect() };
        let queues = [share(in_rx), if directions == 1 { vec![worker] } else { share(out_rx) }];
        let bind = || {
            XskSockets::bind_directions(
                [(&from.name, &queues[0]), (&to.name, &queues[1])],
                directions,
                layout,
            )
        };
        for (direction, sockets) in on_core(cores[worker], bind)??.into_iter().enumerate() {
            workers[direction].push((cores[(direction * count + worker) % cores.len()], sockets));
        }
    }
    Ok(workers)
}

/// The kernel takes a UMEM's pages from the NUMA node of the thread that registers it.
fn on_core<T>(core: usize, work: impl FnOnce() -> T) -> Result<T> {
    let before = sched_getaffinity(Pid::from_raw(0))?;
    ensure!(core_affinity::set_for_current(CoreId { id: core }), "cannot run on core {core}");
    let result = work();
    sched_setaffinity(Pid::from_raw(0), &before)?;
    Ok(result)
}
