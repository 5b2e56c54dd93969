//! The repair datagrams, joins and leaves that a stage wants sent. A stage does no I/O, so it
//! leaves them here for its driver.

use std::net::IpAddr;

use super::{Remote, RepairRole};
use crate::frame::{Address, Tags};

/// Bytes of datagrams that can wait: a second of a 100 Mbit/s channel, for the longest NACK.
const MAX_BYTES: usize = 16 << 20;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Membership {
    pub group: IpAddr,
    pub source: Option<IpAddr>,
    pub vlans: Tags,
}

impl Membership {
    /// A group, and the source that the user has named for it, if any.
    pub fn named(group: Address, source: Option<Address>) -> Self {
        Self { group: group.into(), source: source.map(IpAddr::from), vlans: Tags::default() }
    }

    /// A group, and the source that its packets come from. The source is kept only if the group is
    /// in a range for source-specific multicast, where a join without one brings nothing.
    pub fn new(group: Address, source: Option<Address>) -> Self {
        let group = IpAddr::from(group);
        let is_specific = match group {
            IpAddr::V4(group) => group.octets()[0] == 232,
            IpAddr::V6(group) => group.segments()[0] & 0xfff0 == 0xff30 && group.segments()[1] == 0,
        };
        let source = source.filter(|_| is_specific).map(IpAddr::from);
        Self { group, source, vlans: Tags::default() }
    }

    /// The same group, in the VLANs of a flow.
    pub fn in_vlans_of(self, flow: Tags) -> Self {
        Self { vlans: Tags::of_vlans(flow.vlans()), ..self }
    }
}

#[derive(Debug, Clone, Copy)]
pub enum OutboxItem<'a> {
    /// A datagram to send to this address, from the socket of this role.
    Datagram(RepairRole, Remote, &'a [u8]),
    Join(Membership),
    Leave(Membership),
}

#[derive(Debug, Default)]
pub struct Outbox {
    datagrams: Vec<(RepairRole, Remote, usize)>,
    bytes: Vec<u8>,
    /// Joins (true) and leaves (false). A join cancels a waiting leave of the same group, and the
    /// reverse, so the list is never longer than the number of groups.
    changes: Vec<(Membership, bool)>,
}

impl Outbox {
    /// Queues one datagram, made of `parts`. Gives false if the outbox is full.
    pub fn send(&mut self, role: RepairRole, to: impl Into<Remote>, parts: &[&[u8]]) -> bool {
        let has_room = self.bytes.len() < MAX_BYTES;
        if has_room {
            parts.iter().for_each(|part| self.bytes.extend_from_slice(part));
            self.datagrams.push((role, to.into(), self.bytes.len()));
        }
        has_room
    }

    pub fn set_member(&mut self, membership: Membership, joined: bool) {
        match self.changes.iter().position(|&change| change == (membership, !joined)) {
            Some(opposite) => drop(self.changes.swap_remove(opposite)),
            None => self.changes.push((membership, joined)),
        }
    }

    #[inline]
    pub fn drain(&mut self, mut each: impl FnMut(OutboxItem)) {
        let mut start = 0;
        for (role, to, end) in self.datagrams.drain(..) {
            each(OutboxItem::Datagram(role, to, &self.bytes[start..end]));
            start = end;
        }
        self.bytes.clear();
        for (membership, joined) in self.changes.drain(..) {
            each(if joined { OutboxItem::Join(membership) } else { OutboxItem::Leave(membership) });
        }
    }
}
