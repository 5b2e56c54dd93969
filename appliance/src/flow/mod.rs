//! Flows: what names one, which ones a box works on, and the table that holds them.

mod selection;
mod selector;
mod table;
mod timers;

use std::{
    fmt,
    net::{IpAddr, SocketAddr},
};

use fecwire_codec::Parity;
pub use selection::{ParityPort, Selection, Steering};
pub use selector::Selector;
pub use table::{Flow, FlowTable};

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
    /// The flow that a datagram belongs to, and whether it looks like that flow's parity.
    #[inline]
    pub fn of(datagram: &Datagram, parity_port: ParityPort) -> (Self, bool) {
        let ((source, destination), port) = (datagram.addresses(), datagram.port());
        let media_port = Parity::peek_media_port(datagram.packet.payload)
            .filter(|&media_port| parity_port.of(media_port) == port);
        let key = Self {
            destination,
            port: media_port.unwrap_or(port),
            source,
            tags: datagram.head.tags,
        };
        (key, media_port.is_some())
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
