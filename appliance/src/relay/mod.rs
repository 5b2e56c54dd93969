//! `fecwire relay`: a stage between ordinary UDP sockets, with no privileges.
//!
//! Each datagram is dressed as an IP packet, so the stage is the same as a box's. An encoder's
//! packets are addressed as they will leave and a decoder's as they came: parity names the media's
//! port as it is on the path between the two.

mod outlet;
mod wiring;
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
use outlet::Outlet;
use wiring::Wiring;
use worker::Worker;

use crate::{
    flow::Selector,
    frame::Link,
    host::{self, Change, Clerk, Crew, Engine, Groups},
    report::Snapshot,
    stage::Settings,
};

/// Where one flow comes in, and where it goes.
#[derive(Debug, Clone)]
pub struct Route {
    pub flow: Selector,
    pub listen: SocketAddr,
    pub to: SocketAddr,
}

#[derive(Debug, Clone, Default)]
pub struct Options {
    /// One for each of the stage's channels, in their order.
    pub routes: Vec<Route>,
    /// For multicast. `None` leaves it to the routing table.
    pub interface: Option<String>,
    pub ttl: u32,
}

struct Shared {
    stop: AtomicBool,
    /// The sockets to use from now on.
    wiring: ArrayQueue<Arc<Wiring>>,
}

pub struct Relay {
    shared: Arc<Shared>,
    crew: Arc<Crew>,
    thread: Option<JoinHandle<Snapshot>>,
    wiring: Arc<Wiring>,
    prepared: Option<Wiring>,
    interface: u32,
    groups: Sender<Change>,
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
    pub fn start(settings: &Settings, options: &Options) -> Result<Self> {
        let interface = options.interface.as_deref().map_or(Ok(0), interface_index)?;
        let wiring =
            Arc::new(Wiring::new(settings, &options.routes, interface, &Wiring::default())?);
        let mut groups = Groups::new(interface);
        for &membership in &wiring.memberships {
            let advice =
                || format!("cannot join {}: name the interface with --interface", membership.group);
            groups.change((membership, true)).with_context(advice)?;
        }
        let (groups, crew) = (groups.spawn()?, Crew::new(1, Box::new(|_| {}))?);
        let socket = host::repair_sockets(settings.role.as_ref(), 1)?.remove(0);
        let clerk = Clerk::new(&crew, 0, socket, settings, groups.clone());
        let shared = Arc::new(Shared { stop: false.into(), wiring: ArrayQueue::new(1) });
        let worker = Worker {
            wakers: clerk.wakers()?,
            clerk,
            stage: settings.stage(Link::RawIp),
            outlet: Outlet::new(interface, options.ttl, wiring.clone())?,
            shared: shared.clone(),
        };
        let thread = Some(thread::Builder::new().name("relay".into()).spawn(|| worker.run())?);
        let description = match &options.routes[..] {
            [Route { listen, to, .. }] => format!("{listen} to {to}, as a relay"),
            routes => format!("{} flows, as a relay", routes.len()),
        };
        Ok(Self { shared, crew, thread, wiring, prepared: None, interface, groups, description })
    }

    /// Opens the sockets for other routes. Nothing changes yet.
    pub fn prepare(&mut self, settings: &Settings, options: &Options) -> Result<()> {
        self.prepared = Some(Wiring::new(settings, &options.routes, self.interface, &self.wiring)?);
        Ok(())
    }

    pub fn commit(&mut self, settings: &Settings) {
        let Some(new) = self.prepared.take().map(Arc::new) else { return };
        self.crew.reconfigure(&settings.selection);
        let old = std::mem::replace(&mut self.wiring, new.clone());
        for (wiring, joined) in [(&new, true), (&old, false)] {
            wiring
                .memberships
                .iter()
                .try_for_each(|&membership| self.groups.send((membership, joined)))
                .ok();
        }
        self.shared.wiring.force_push(new);
        self.crew.desks[0].ring();
    }
}

impl Engine for Relay {
    fn crew(&self) -> Arc<Crew> {
        self.crew.clone()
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
        self.crew.desks[0].ring();
        let snapshot = self.thread.take().and_then(|thread| thread.join().ok());
        Ok(self.crew.conclude(vec![snapshot.context("the relay failed: start it again")?]))
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.stop().ok();
    }
}
