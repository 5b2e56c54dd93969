//! A relay's groups. The kernel speaks IGMP and MLD for them, and leaves when the process ends.

use std::{
    collections::HashMap,
    io,
    sync::mpsc::{Sender, channel},
    thread,
};

use log::warn;
use socket2::{Domain, Socket, Type};

use crate::{driver::worker::MembershipChange, os::sockets, repair::Membership};

/// Linux's default limits are 20 groups for a socket, and 10 sources.
const PER_SOCKET: usize = 10;

/// Memberships share a socket only if they are of one kind. On one socket, a join with a source
/// would replace or be refused by a join of the same group without one.
#[derive(Clone, Copy, PartialEq, Eq)]
struct JoinKind {
    is_ipv4: bool,
    has_source: bool,
}

pub struct GroupSockets {
    interface: u32,
    /// Each socket, its kind, and how many groups it has.
    sockets: Vec<(Socket, JoinKind, usize)>,
    /// Each membership's socket, and how many want it. Two workers' changes can cross, so that
    /// count may pass below zero for a moment.
    members: HashMap<Membership, (Option<usize>, i32)>,
}

impl GroupSockets {
    /// With an interface of 0, the routes choose one.
    pub fn new(interface: u32) -> Self {
        Self { interface, sockets: Vec::new(), members: HashMap::new() }
    }

    pub fn change(&mut self, (membership, joined): MembershipChange) -> io::Result<()> {
        let (mut place, before) = self.members.remove(&membership).unwrap_or_default();
        let count = before + if joined { 1 } else { -1 };
        let name = (membership.group, membership.source);
        let result = match place {
            None if count > 0 => self.join(membership).map(|index| place = Some(index)),
            Some(index) if count <= 0 => {
                self.sockets[index].2 -= 1;
                place = None;
                sockets::set_member(&self.sockets[index].0, self.interface, name, false)
            }
            _ => Ok(()),
        };
        if count != 0 {
            self.members.insert(membership, (place, count));
        }
        result
    }

    fn join(&mut self, Membership { group, source, .. }: Membership) -> io::Result<usize> {
        let kind = JoinKind { is_ipv4: group.is_ipv4(), has_source: source.is_some() };
        let has_room =
            |&(_, own, groups): &(Socket, JoinKind, usize)| own == kind && groups < PER_SOCKET;
        let index = self.sockets.iter().position(has_room).unwrap_or(self.sockets.len());
        if index == self.sockets.len() {
            let domain = if group.is_ipv4() { Domain::IPV4 } else { Domain::IPV6 };
            self.sockets.push((Socket::new(domain, Type::DGRAM, None)?, kind, 0));
        }
        sockets::set_member(&self.sockets[index].0, self.interface, (group, source), true)?;
        self.sockets[index].2 += 1;
        Ok(index)
    }

    /// Makes the changes on a thread of its own: a join can wait for a lock in the kernel.
    pub fn spawn(mut self) -> io::Result<Sender<MembershipChange>> {
        let (sender, changes) = channel::<MembershipChange>();
        thread::Builder::new().name("groups".into()).spawn(move || {
            let mut has_warned = false;
            for change in changes {
                if let Err(error) = self.change(change)
                    && !std::mem::replace(&mut has_warned, true)
                {
                    warn!("cannot join or leave {}: {error}", change.0.group);
                }
            }
        })?;
        Ok(sender)
    }
}
