//! Attaches the program and binds the sockets, in the fastest mode that both ports support.

use std::{fmt, thread, time::Duration};

use anyhow::{Context, Result, anyhow, bail, ensure};
use core_affinity::CoreId;
use fecwire_xdp::MAX_QUEUES;
use log::{debug, info, warn};
use nix::{
    errno::Errno,
    sched::{sched_getaffinity, sched_setaffinity},
    unistd::Pid,
};

use super::{XdpOptions, ports::Ports};
use crate::{
    SECOND,
    flow::Steering,
    os::{
        self, ethtool,
        netlink::Interface,
        xdp::{Program, Support},
        xsk::{Layout, Sockets},
    },
};

/// An Ethernet header, and two tags, which a port's MTU does not count.
const LINK_OVERHEAD: usize = 22;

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

/// What one direction has.
pub struct Attachment {
    pub mode: XdpMode,
    pub program: Program,
    /// Drivers send in zero-copy mode only while they have a program, so an out port with none
    /// gets one that steers nothing.
    _out_program: Option<Program>,
    pub layout: Layout,
    /// Each worker's core and sockets.
    pub workers: Vec<(usize, Sockets)>,
}

/// `steerings` has one entry for the way from in to out, and may have one for the way back.
pub fn attach(
    ports: &Ports,
    steerings: &[Steering],
    cores: &[usize],
    options: &XdpOptions,
) -> Result<Vec<Attachment>> {
    let all = [XdpMode::ZeroCopy, XdpMode::Native, XdpMode::Generic];
    let modes = options.mode.as_ref().map_or(&all[..], std::slice::from_ref);
    let (mut mode, mut ring) = (0, 0);
    // A process that has just ended can hold the queues, and locked memory, a little longer.
    let timeout = os::now() + 3 * SECOND;
    loop {
        let programs = steerings
            .iter()
            .map(Program::load)
            .collect::<Result<Vec<Program>>>()
            .context("the kernel refuses the XDP program: fecwire needs Linux 5.11 or later")?;
        let error = match attempt(ports, programs, (modes[mode], RINGS[ring]), cores, options) {
            Ok(attachments) => {
                if ring > 0 {
                    warn!(
                        "locked memory is short, so rings hold only {} frames: raise `ulimit -l`",
                        RINGS[ring]
                    );
                }
                for (attachment, port) in attachments.iter().zip([&ports.from, &ports.to]) {
                    if !attachment.program.restores_tags || !port.is_veth {
                        keep_tags(port);
                    }
                }
                return Ok(attachments);
            }
            Err(error) => error,
        };
        debug!("{}: {error:#}", modes[mode]);
        match os::errno(&error) {
            Some(Errno::EBUSY | Errno::EEXIST) if os::now() < timeout => {
                thread::sleep(Duration::from_millis(20))
            }
            Some(Errno::EBUSY | Errno::EEXIST) => {
                bail!("{error:#}: stop the program that is using the port")
            }
            Some(Errno::ENOMEM) if options.huge_pages => {
                bail!(
                    "there are too few huge pages: reserve some with `sysctl vm.nr_hugepages=128`"
                )
            }
            Some(Errno::ENOBUFS) if ring + 1 < RINGS.len() => ring += 1,
            Some(Errno::ENOBUFS) => {
                bail!("too little memory may be locked: raise `ulimit -l`, or grant CAP_IPC_LOCK")
            }
            _ if mode + 1 < modes.len() => mode += 1,
            _ if options.mode.is_some() => {
                bail!("cannot use {}: {error:#}. Leave out --xdp-mode", modes[mode])
            }
            _ => return Err(error),
        }
    }
}

fn attempt(
    Ports { from, to, .. }: &Ports,
    mut programs: Vec<Program>,
    (mode, ring): (XdpMode, usize),
    cores: &[usize],
    options: &XdpOptions,
) -> Result<Vec<Attachment>> {
    let (zero_copy, ways) = (mode == XdpMode::ZeroCopy, programs.len());
    for port in [from, to] {
        let able = !zero_copy || Support::of(port.index)?.zero_copy != Some(false);
        ensure!(able, "the driver of {} does not support it", port.name);
    }
    let refused = |port: &Interface| format!("cannot attach to {}", port.name);
    for (program, port) in programs.iter_mut().zip([from, to]) {
        if let Some(id) = Support::of(port.index)?.attached_program {
            return Err(
                anyhow!(Errno::EBUSY).context(format!("{} has XDP program {id}", port.name))
            );
        }
        program.attach(port.index, mode != XdpMode::Generic).with_context(|| refused(port))?;
    }
    let mut out_program = None;
    if zero_copy && Support::of(to.index)?.attached_program.is_none() {
        let idle = out_program.insert(Program::load(&Steering::default())?);
        idle.attach(to.index, true).with_context(|| refused(to))?;
    }

    // Attaching can change the number of queues.
    let [(in_rx, in_tx), (out_rx, out_tx)] = [from, to].map(|port| ethtool::queues(&port.name));
    let most = if ways == 1 { in_rx.min(out_tx) } else { in_rx.min(in_tx).min(out_rx).min(out_tx) };
    let count = most.min((cores.len() / ways).max(1)).min(MAX_QUEUES).min(super::MAX_WORKERS);
    let frame_size = if from.mtu.max(to.mtu) + LINK_OVERHEAD <= 1792 { 2048 } else { 4096 };
    let XdpOptions { huge_pages, busy_poll, .. } = *options;
    let layout = Layout { frame_size, ring, zero_copy, huge_pages, busy_poll };
    let attachment = |program| Attachment {
        mode,
        program,
        _out_program: out_program.take(),
        layout,
        workers: Vec::new(),
    };
    let mut attachments: Vec<Attachment> = programs.into_iter().map(attachment).collect();
    for worker in 0..count {
        let share =
            |all: usize| -> Vec<usize> { (worker..all.min(MAX_QUEUES)).step_by(count).collect() };
        let queues = [share(in_rx), if ways == 1 { vec![worker] } else { share(out_rx) }];
        let bind =
            || Sockets::bind_ways([(&from.name, &queues[0]), (&to.name, &queues[1])], ways, layout);
        let bound = on_core(cores[worker], bind)?
            .with_context(|| format!("cannot bind to {} and {}", from.name, to.name))?;
        for (way, sockets) in bound.into_iter().enumerate() {
            for (&queue, socket) in queues[way].iter().zip(sockets.fds()) {
                attachments[way].program.set_socket(queue, socket)?;
            }
            attachments[way].workers.push((cores[(way * count + worker) % cores.len()], sockets));
        }
    }
    Ok(attachments)
}

/// The kernel takes a UMEM's pages from the NUMA node of the thread that registers it.
fn on_core<T>(core: usize, work: impl FnOnce() -> T) -> Result<T> {
    let before = sched_getaffinity(Pid::from_raw(0))?;
    ensure!(core_affinity::set_for_current(CoreId { id: core }), "cannot run on core {core}");
    let result = work();
    sched_setaffinity(Pid::from_raw(0), &before)?;
    Ok(result)
}

/// Few drivers can say which tag they stripped, so stripping is switched off. On veth that has no
/// effect: there it is the sender that keeps a tag outside the frame.
fn keep_tags(port: &Interface) {
    let name = &port.name;
    if port.is_veth {
        info!("in this mode, VLAN flows need `ethtool -K PEER txvlan off` on the peer of {name}");
    } else if ethtool::strips_tags(name) {
        match ethtool::keep_tags(name) {
            Ok(()) => info!("switched rxvlan off on {name}, so that VLAN tags stay in the frames"),
            Err(error) => warn!("{name} strips VLAN tags ({error}): select only untagged flows"),
        }
    }
}
