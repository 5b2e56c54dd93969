//! `fecwire relay`: a stage between ordinary UDP sockets, with no privileges.
//!
//! Each datagram gets IP and UDP headers put in front of it, so that a relay runs the same stage as
//! an inline box. An encoder's headers have the address that the packet will go to, and a decoder's
//! have the address that it came to. Both then see the port that the media has on the path between
//! them, which is the one that parity names.

mod groups;
mod pipe;
mod pipe_cutter;
mod sender;
mod sockets;
mod worker;

use std::{
    net::SocketAddr,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
        mpsc::Sender,
    },
    thread::{self, JoinHandle},
    time::Duration,
};

use anyhow::{Context, Result};
use crossbeam_queue::ArrayQueue;
use groups::GroupSockets;
pub use pipe::{PipeDriver, PipeOptions};
use sockets::RelaySockets;
use worker::RelayWorker;

use super::worker::{LiveDriver, MembershipChange, RepairSockets, WorkerControl, WorkerSet};
use crate::{flow::FlowSelector, frame::Link, stage::StageConfig, stats::Snapshot};

/// The most datagrams that one system call receives or sends.
const BATCH: usize = 32;

/// Where one flow comes in, and where it goes.
#[derive(Debug, Clone)]
pub struct RelayRoute {
    pub flow: FlowSelector,
    pub listen: SocketAddr,
    pub to: SocketAddr,
}

#[derive(Debug, Clone, Default)]
pub struct RelayOptions {
    /// One for each of the stage's channels, in their order.
    pub routes: Vec<RelayRoute>,
    /// The interface for multicast. `None` leaves the choice to the routing table.
    pub interface: Option<String>,
    pub ttl: u32,
}

struct RelayMailbox {
    stop: AtomicBool,
    /// The sockets to use from now on.
    listening: ArrayQueue<Arc<RelaySockets>>,
}

pub struct Relay {
    shared: Arc<RelayMailbox>,
    workers: Arc<WorkerSet>,
    thread: Option<JoinHandle<Snapshot>>,
    listening: Arc<RelaySockets>,
    prepared: Option<RelaySockets>,
    interface: u32,
    groups: Sender<MembershipChange>,
    description: String,
}

fn interface_index(name: &str) -> Result<u32> {
    let address = name.parse::<std::net::IpAddr>().ok();
    let has_it = |own: &nix::ifaddrs::InterfaceAddress| {
        own.address.and_then(worker::address).is_some_and(|own| Some(own.ip()) == address)
    };
    let owner = nix::ifaddrs::getifaddrs()?.find(has_it).map(|own| own.interface_name);
    nix::net::if_::if_nametoindex(owner.as_deref().unwrap_or(name)).ok().with_context(|| {
        format!("no interface has the name or address {name:?}: check --interface")
    })
}

impl Relay {
    pub fn start(config: &StageConfig, options: &RelayOptions) -> Result<Self> {
        let interface = options.interface.as_deref().map_or(Ok(0), interface_index)?;
        let none = RelaySockets::default();
        let listening = Arc::new(RelaySockets::new(config, &options.routes, interface, &none)?);
        let mut groups = GroupSockets::new(interface);
        for &membership in listening.memberships() {
            let advice =
                || format!("cannot join {}: name the interface with --interface", membership.group);
            groups.change((membership, true)).with_context(advice)?;
        }
        let groups = groups.spawn()?;
        let workers = WorkerSet::new(1, Box::new(|_| {}))?;
        let socket = RepairSockets::open(&config.repair, 1)?.remove(0);
        let control = WorkerControl::new(&workers, 0, socket, groups.clone());
        let shared = Arc::new(RelayMailbox { stop: false.into(), listening: ArrayQueue::new(1) });
        let wakers = control.wakers()?;
        let stage = config.stage(Link::RawIp);
        let senders = sender::open(interface, options.ttl)?;
        let run = {
            let listening = listening.clone();
            let shared = shared.clone();
            move || RelayWorker::new(control, stage, senders, listening).run(&shared, &wakers)
        };
        let thread = Some(thread::Builder::new().name("relay".into()).spawn(run)?);
        let description = match &options.routes[..] {
            [RelayRoute { listen, to, .. }] => format!("{listen} to {to}, as a relay"),
            routes => format!("{} flows, as a relay", routes.len()),
        };
        Ok(Self {
            shared,
            workers,
            thread,
            listening,
            prepared: None,
            interface,
            groups,
            description,
        })
    }

    /// Opens the sockets for a reloaded config. Nothing changes until [`Self::commit`].
    pub fn prepare(&mut self, config: &StageConfig, options: &RelayOptions) -> Result<()> {
        self.prepared =
            Some(RelaySockets::new(config, &options.routes, self.interface, &self.listening)?);
        Ok(())
    }

    pub fn commit(&mut self, config: &StageConfig) {
        let Some(new) = self.prepared.take().map(Arc::new) else { return };
        self.workers.reconfigure(&config.selection);
        let old = std::mem::replace(&mut self.listening, new.clone());
        for (listening, joined) in [(&new, true), (&old, false)] {
            for &membership in listening.memberships() {
                self.groups.send((membership, joined)).ok();
            }
        }
        self.shared.listening.force_push(new);
        self.workers.wake(0);
    }
}

impl LiveDriver for Relay {
    fn workers(&self) -> Arc<WorkerSet> {
        self.workers.clone()
    }

    fn describe(&self) -> String {
        self.description.clone()
    }

    fn watch(&mut self, milliseconds: u16) -> Result<bool> {
        nix::poll::ppoll(&mut [], Some(Duration::from_millis(milliseconds.into()).into()), None)
            .ok();
        Ok(self.thread.as_ref().is_some_and(|thread| !thread.is_finished()))
    }

    fn stop(&mut self) -> Result<Snapshot> {
        self.shared.stop.store(true, SeqCst);
        self.workers.wake(0);
        let snapshot = self.thread.take().and_then(|thread| thread.join().ok());
        Ok(self.workers.final_snapshot(vec![snapshot.context("the relay failed: start it again")?]))
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.stop().ok();
    }
}
