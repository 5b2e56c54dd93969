//! The header fields that tell one flow from another.

use std::{
    fmt,
    hash::{Hash, Hasher},
    net::{IpAddr, SocketAddr},
};

use fecwire_xdp::MAX_TAGS;

use super::Address;

/// VLAN ids, outermost first, and then the PPPoE session: 16 bits each, from the low end. Each id
/// is stored plus one, so that zero means none.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Tags(pub u64);

impl Tags {
    /// Makes tags from VLAN ids, outermost first.
    pub fn of_vlans(ids: impl Iterator<Item = u16>) -> Self {
        Self(ids.take(MAX_TAGS).enumerate().map(|(i, id)| u64::from(id + 1) << (16 * i)).sum())
    }

    pub fn vlans(self) -> impl Iterator<Item = u16> {
        (0..MAX_TAGS).map_while(move |i| ((self.0 >> (16 * i)) as u16).checked_sub(1))
    }

    pub fn pppoe_session(self) -> Option<u16> {
        ((self.0 >> 48) as u16).checked_sub(1)
    }
}

/// The header fields that all of a flow's media packets have in common.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct FlowKey {
    pub destination: Address,
    pub port: u16,
    pub source: Address,
    pub tags: Tags,
}

impl Hash for FlowKey {
    /// Three wide words take half the time that the fields take one by one.
    #[inline]
    fn hash<H: Hasher>(&self, state: &mut H) {
        state.write_u128(self.destination.0);
        state.write_u128(self.source.0);
        state.write_u128(u128::from(self.tags.0) << 64 | u128::from(self.port));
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
