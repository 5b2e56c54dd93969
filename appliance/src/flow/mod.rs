//! Flows: what names one, which ones a box works on, and the table that holds them.

mod parity_port;
mod selection;
mod selector;
mod table;
mod timers;

use std::{
    fmt,
    net::{IpAddr, SocketAddr},
};

pub use parity_port::ParityPort;
pub use selection::{Channel, Selection, Steering};
pub use selector::{FlowSelector, Prefix};
pub use table::{FlowState, FlowTable};

use crate::frame::{Address, Datagram, Tags};

/// What all packets of a flow share. Its parity has the same key.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct FlowKey {
    pub destination: Address,
    pub port: u16,
    pub source: Address,
    pub tags: Tags,
}

impl FlowKey {
    /// The flow that a datagram would belong to as media.
    #[inline]
    pub fn of(datagram: &Datagram) -> Self {
        let (source, destination) = datagram.addresses();
        Self { destination, port: datagram.port(), source, tags: datagram.head.tags }
    }
}

impl fmt::Display for FlowKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let destination = SocketAddr::new(self.destination.into(), self.port);
        match IpAddr::from(self.source) {
            IpAddr::V4(source) => write!(f, "{source}@{destination}")?,
            IpAddr::V6(source) => write!(f, "[{source}]@{destination}")?,
        }
        self.tags.vlans().try_for_each(|id| write!(f, " vlan {id}"))?;
        self.tags.pppoe_session().map_or(Ok(()), |session| write!(f, " pppoe {session}"))
    }
}
