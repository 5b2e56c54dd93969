//! The host's side of IGMP and MLD: which groups to report, and when. It does no I/O.

use std::{collections::BTreeMap, net::IpAddr};

use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus};

use super::{
    HostAddresses,
    igmp::{GroupRecord, GroupStatus, IgmpVersion, MembershipQuery, QuerierDomain},
};
use crate::{MILLISECOND, Nanos, SECOND, repair::Membership};

/// A join or a leave is sent this often, this far apart, in case one is lost.
const ROBUSTNESS: u8 = 2;
const REPEAT_INTERVAL: Nanos = 200 * MILLISECOND;

/// However many queries come, a group is reported no more often than this.
const ANSWER_INTERVAL: Nanos = 40 * MILLISECOND;

/// How long an older version is spoken after its last query: two query intervals and an answer.
const OLDER_QUERIER_TIMEOUT: Nanos = 260 * SECOND;

/// Queriers that are remembered. There are as many VLANs, for each version of IP.
const MAX_QUERIERS: usize = 2 * 4096;

#[derive(Debug, Default)]
struct GroupState {
    /// How many want it. Two workers' changes can cross, so this may be below zero for a moment.
    users: i32,
    /// How many more times its join or leave is to be sent.
    repeats: u8,
    due: Option<Nanos>,
    reported: Option<Nanos>,
}

impl GroupState {
    fn report_by(&mut self, time: Nanos) {
        self.due = Some(self.due.map_or(time, |due| due.min(time)));
    }

    fn announce(&mut self, now: Nanos) {
        self.repeats = ROBUSTNESS;
        self.report_by(now);
    }

    /// What to say of it now, if anything.
    fn take_due(&mut self, now: Nanos) -> Option<GroupStatus> {
        self.due.take_if(|due| *due <= now)?;
        self.reported = Some(now);
        let status = match (self.users > 0, self.repeats > 0) {
            (true, true) => GroupStatus::Joined,
            (true, false) => GroupStatus::StillJoined,
            (false, _) => GroupStatus::Left,
        };
        self.repeats = self.repeats.saturating_sub(1);
        self.due = (self.repeats > 0).then_some(now + REPEAT_INTERVAL);
        Some(status)
    }
}

#[derive(Debug, Clone, Copy)]
struct Querier {
    version: IgmpVersion,
    outer_tag: Option<u16>,
    expires: Nanos,
}

/// Each group and source that is joined, or still to be left.
type GroupTable = BTreeMap<(IpAddr, Option<IpAddr>), GroupState>;

pub struct MembershipReporter {
    host: HostAddresses,
    networks: BTreeMap<QuerierDomain, GroupTable>,
    queriers: BTreeMap<QuerierDomain, Querier>,
    random: Xoshiro256PlusPlus,
}

impl MembershipReporter {
    pub fn new(host: HostAddresses, seed: u64) -> Self {
        let random = Xoshiro256PlusPlus::seed_from_u64(seed);
        Self { host, networks: BTreeMap::new(), queriers: BTreeMap::new(), random }
    }

    pub fn is_empty(&self) -> bool {
        self.networks.is_empty()
    }

    pub fn change(&mut self, now: Nanos, membership: Membership, joined: bool) {
        let Membership { group, source, vlans } = membership;
        let groups =
            self.networks.entry(QuerierDomain { vlans, is_ipv6: group.is_ipv6() }).or_default();
        let group = groups.entry((group, source)).or_default();
        let was_member = group.users > 0;
        group.users += if joined { 1 } else { -1 };
        if was_member != (group.users > 0) {
            group.announce(now);
        }
    }

    fn members(&mut self) -> impl Iterator<Item = &mut GroupState> {
        self.networks.values_mut().flat_map(GroupTable::values_mut).filter(|group| group.users > 0)
    }

    /// Joins all groups again.
    pub fn report_all(&mut self, now: Nanos) {
        self.members().for_each(|group| group.announce(now));
    }

    pub fn leave_all(&mut self, now: Nanos) {
        for group in self.members() {
            group.users = 0;
            group.announce(now);
        }
    }

    /// Takes any frame, and acts on it if it is a query.
    pub fn handle_frame(&mut self, now: Nanos, frame: &[u8]) {
        let Some(query) = MembershipQuery::parse(frame) else { return };
        self.note_querier(now, &query);
        let Some(groups) = self.networks.get_mut(&query.network) else { return };
        for (&(address, _), group) in groups {
            if group.users > 0 && query.group.is_none_or(|asked| asked == address) {
                // Half of the time allowed is left for the caller's own delay, and the path's.
                let time = now + self.random.random_range(0..=query.max_delay / 2);
                group.report_by(time.max(group.reported.map_or(0, |last| last + ANSWER_INTERVAL)));
            }
        }
    }

    /// The oldest version that has been heard lately is the one to speak.
    fn note_querier(
        &mut self,
        now: Nanos,
        &MembershipQuery { network, version, outer_tag, .. }: &MembershipQuery,
    ) {
        self.queriers.retain(|_, querier| querier.expires > now);
        let has_room = self.queriers.len() < MAX_QUERIERS || self.networks.contains_key(&network);
        if self.queriers.get(&network).map_or(has_room, |known| version <= known.version) {
            let expires = now + OLDER_QUERIER_TIMEOUT;
            self.queriers.insert(network, Querier { version, outer_tag, expires });
        }
    }

    /// Sends the reports that are due.
    pub fn poll(&mut self, now: Nanos, send: &mut dyn FnMut(&[u8])) {
        self.networks.retain(|&network, groups| {
            let mut records = Vec::new();
            groups.retain(|&(address, source), group| {
                let record = |status| GroupRecord { status, group: address, source };
                records.extend(group.take_due(now).map(record));
                group.users != 0 || group.due.is_some()
            });
            let querier = self.queriers.get(&network).filter(|querier| querier.expires > now);
            let version = querier.map_or(IgmpVersion::Sources, |querier| querier.version);
            let outer_tag = querier.and_then(|querier| querier.outer_tag);
            self.host.report(network, outer_tag, version, &records, send);
            !groups.is_empty()
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::frame::{Address, internet_checksum};

    const GROUP: [u8; 4] = [239, 2, 1, 1];

    /// A general query of IGMPv2 that allows a second for the answer.
    fn query() -> Vec<u8> {
        let mut message = [0x11, 10, 0, 0, 0, 0, 0, 0];
        let checksum = internet_checksum(&message);
        message[2..4].copy_from_slice(&checksum);
        let ip = [0x45, 0, 0, 28, 0, 0, 0, 0, 1, 2, 0, 0, 10, 0, 0, 1, 224, 0, 0, 1];
        [&[0; 12][..], &[8, 0], &ip, &message].concat()
    }

    /// The IGMP types of what it sends in the second from `start`.
    fn sent(reporter: &mut MembershipReporter, start: Nanos) -> Vec<u8> {
        let mut types = Vec::new();
        for now in (start..start + SECOND).step_by(10 * MILLISECOND as usize) {
            reporter.poll(now, &mut |frame| types.push(frame[14 + 24]));
        }
        types
    }

    #[test]
    fn a_join_is_repeated_and_only_a_whole_query_is_answered_in_its_own_version() {
        let mut reporter = MembershipReporter::new(HostAddresses { mac: [2; 6], ipv4: None }, 1);
        let membership = Membership::new(Address::from(IpAddr::from(GROUP)), None);
        reporter.change(0, membership, true);
        assert_eq!(sent(&mut reporter, 0), [0x22, 0x22]);

        let query = query();
        (0..query.len()).for_each(|len| reporter.handle_frame(SECOND, &query[..len]));
        for at in query.len() - 8..query.len() {
            let mut damaged = query.clone();
            damaged[at] ^= 4;
            reporter.handle_frame(SECOND, &damaged);
        }
        assert_eq!(sent(&mut reporter, SECOND), [0; 0]);

        reporter.handle_frame(2 * SECOND, &query);
        assert_eq!(sent(&mut reporter, 2 * SECOND), [0x16]);
        reporter.change(3 * SECOND, membership, false);
        assert_eq!(sent(&mut reporter, 3 * SECOND), [0x17, 0x17]);
        assert!(reporter.is_empty());
    }
}
