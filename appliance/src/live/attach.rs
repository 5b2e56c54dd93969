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

use super::{Options, ports::Ports};
use crate::{
    SECOND,
    flow::Steering,
    os::{
        self, ethtool,
        netlink::Interface,
        xdp::Program,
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

pub struct Attachment {
    pub mode: XdpMode,
    pub program: Program,
    /// Drivers send in zero-copy mode only while they have a program, so the out port gets one
    /// that steers nothing.
    _out_program: Option<Program>,
    pub layout: Layout,
    /// Each worker's core and sockets.
    pub workers: Vec<(usize, Sockets)>,
}

pub fn attach(
    ports: &Ports,
    steering: &Steering,
    cores: &[usize],
    options: &Options,
) -> Result<Attachment> {
    let all = [XdpMode::ZeroCopy, XdpMode::Native, XdpMode::Generic];
    let modes = options.mode.as_ref().map_or(&all[..], std::slice::from_ref);
    let (mut mode, mut ring) = (0, 0);
    // A process that has just ended can hold the queues, and locked memory, a little longer.
    let patience = os::now() + 3 * SECOND;
    loop {
        let program = Program::load(steering)
            .context("the kernel refuses the XDP program: fecwire needs Linux 5.11 or later")?;
        let error = match attempt(ports, program, (modes[mode], RINGS[ring]), cores, options) {
            Ok(attachment) => {
                if ring > 0 {
                    warn!(
                        "locked memory is short, so rings hold only {} frames: raise `ulimit -l`",
                        RINGS[ring]
                    );
                }
                if !attachment.program.restores_tags || !ports.from.is_veth {
                    keep_tags(&ports.from);
                }
                return Ok(attachment);
            }
            Err(error) => error,
        };
        debug!("{}: {error:#}", modes[mode]);
        match os::errno(&error) {
            Some(Errno::EBUSY | Errno::EEXIST) if os::now() < patience => {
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
    mut program: Program,
    (mode, ring): (XdpMode, usize),
    cores: &[usize],
    options: &Options,
) -> Result<Attachment> {
    let zero_copy = mode == XdpMode::ZeroCopy;
    for port in [from, to] {
        let able = !zero_copy || program.support(port.index)?.zero_copy != Some(false);
        ensure!(able, "the driver of {} does not support it", port.name);
    }
    if let Some(id) = program.support(from.index)?.attached_program {
        return Err(anyhow!(Errno::EBUSY).context(format!("{} has XDP program {id}", from.name)));
    }
    let refused = |port: &Interface| format!("cannot attach to {}", port.name);
    program.attach(from.index, mode != XdpMode::Generic).with_context(|| refused(from))?;
    let mut out_program = None;
    if zero_copy && program.support(to.index)?.attached_program.is_none() {
        let idle = out_program.insert(Program::load(&Steering::default())?);
        idle.attach(to.index, true).with_context(|| refused(to))?;
    }

    // Attaching can change the number of queues.
    let (in_queues, out_queues) =
        (ethtool::queues(&from.name).0.min(MAX_QUEUES), ethtool::queues(&to.name).1);
    let count = cores.len().min(in_queues).min(out_queues).min(super::MAX_WORKERS);
    let frame_size = if from.mtu.max(to.mtu) + LINK_OVERHEAD <= 1792 { 2048 } else { 4096 };
    let Options { huge_pages, busy_poll, .. } = *options;
    let layout = Layout { frame_size, ring, zero_copy, huge_pages, busy_poll };
    let mut workers = Vec::new();
    for (worker, &core) in cores[..count].iter().enumerate() {
        let queues: Vec<usize> = (worker..in_queues).step_by(count).collect();
        let bind = || Sockets::bind((&from.name, &queues), (&to.name, worker), layout);
        let sockets = on_core(core, bind)?
            .with_context(|| format!("cannot bind to {} and {}", from.name, to.name))?;
        for (&queue, socket) in queues.iter().zip(sockets.fds()) {
            program.set_socket(queue, socket)?;
        }
        workers.push((core, sockets));
    }
    Ok(Attachment { mode, program, _out_program: out_program, layout, workers })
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
