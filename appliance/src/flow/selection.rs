//! All of a box's `--flow`s together, for the stages and in the form that the XDP program wants.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, BTreeSet},
    ops::RangeInclusive,
    sync::Arc,
};

use fecwire_codec::{Parity, Scheme};
use fecwire_xdp::PortSet;
use foldhash::HashMap;

use super::{FlowSelector, ParityPort, Profile, Route};
use crate::{
    frame::{Address, FlowKey, Frame, Prefix},
    layers::{Programme, Strategy},
    os::xdp::Steering,
};

/// One `--flow`, or one entry of a config file.
#[derive(Debug, Clone)]
pub struct Channel {
    pub name: Option<Arc<str>>,
    pub selector: FlowSelector,
    pub profile: Arc<Profile>,
}

impl Channel {
    /// One for each flow, with no name and the same profile.
    pub fn sharing(flows: &[FlowSelector], profile: Profile) -> Vec<Self> {
        let profile = Arc::new(profile);
        let channel = |flow: &FlowSelector| Self {
            name: None,
            selector: flow.clone(),
            profile: profile.clone(),
        };
        flows.iter().map(channel).collect()
    }
}

#[derive(Debug)]
struct Rule {
    source: Prefix,
    destination: Prefix,
    ports: RangeInclusive<u16>,
    channel: usize,
}

#[derive(Debug, Default)]
pub struct Selection {
    channels: Vec<Channel>,
    /// Rules for a single destination are looked up by it, since a channel list can have thousands.
    /// The others are searched in turn. In each list, the narrowest rule comes first.
    hosts: HashMap<Address, Vec<Rule>>,
    networks: Vec<Rule>,
    /// For each group that carries a parity layer, its media's group.
    layer_groups: HashMap<Address, Address>,
    /// Set when all channels use fecwire's scheme, the same parity port and no layers. Parity can
    /// then be recognised without looking up a rule.
    uniform: Option<ParityPort>,
    /// The schemes in use, other than fecwire's own.
    foreign: Vec<Scheme>,
}

impl Selection {
    pub fn new(channels: Vec<Channel>) -> Self {
        let mut selection = Self::default();
        for (channel, Channel { selector, profile, .. }) in channels.iter().enumerate() {
            for &destination in selector.destinations() {
                let rules = match destination.host() {
                    Some(address) => selection.hosts.entry(address).or_default(),
                    None => &mut selection.networks,
                };
                for &source in selector.sources() {
                    rules.push(Rule { source, destination, ports: selector.ports(), channel });
                }
            }
            if let Some((layers, media)) = profile.layers.as_ref().zip(selector.address()) {
                selection.layer_groups.extend(layers.groups(media).map(|group| (group, media)));
            }
            if profile.scheme != Scheme::Fecwire && !selection.foreign.contains(&profile.scheme) {
                selection.foreign.push(profile.scheme);
            }
        }
        for rules in selection.hosts.values_mut().chain([&mut selection.networks]) {
            rules.sort_by_key(|rule| {
                (Reverse((rule.destination.len, rule.source.len)), rule.ports.len())
            });
        }
        let simple = selection.foreign.is_empty() && selection.layer_groups.is_empty();
        let mut ports = channels.iter().map(|channel| channel.profile.parity_port);
        selection.uniform = ports.next().filter(|&first| simple && ports.all(|port| port == first));
        Self { channels, ..selection }
    }

    pub fn channels(&self) -> &[Channel] {
        &self.channels
    }

    fn rules(&self, to: Address) -> impl Iterator<Item = &Rule> {
        let networks = self.networks.iter().filter(move |rule| rule.destination.contains(to));
        self.hosts.get(&to).into_iter().flatten().chain(networks)
    }

    fn rules_of(&self, key: &FlowKey) -> impl Iterator<Item = &Rule> {
        self.rules(key.destination).filter(|rule| rule.source.contains(key.source))
    }

    fn profile(&self, rule: &Rule) -> &Profile {
        &self.channels[rule.channel].profile
    }

    /// Finds a clash: a group that carries a layer of one flow, and also the media or a layer of
    /// another.
    pub fn shared_layer_group(&self) -> Option<Address> {
        self.channels.iter().find_map(|Channel { selector, profile, .. }| {
            let (layers, media) = profile.layers.as_ref().zip(selector.address())?;
            layers
                .groups(media)
                .find(|group| self.hosts.contains_key(group) || self.layer_groups[group] != media)
        })
    }

    /// The programme that some of the channels are layers of. A box has at most one.
    pub fn programme(&self) -> Option<&Programme> {
        self.channels.iter().find_map(|channel| match &channel.profile.strategy {
            Some(Strategy::Programme(programme, _)) => Some(&**programme),
            _ => None,
        })
    }

    pub fn has_address(&self, destination: Address) -> bool {
        self.rules(destination).next().is_some()
    }

    /// The narrowest channel that selects a flow.
    pub fn channel(&self, key: &FlowKey) -> Option<&Channel> {
        let rule = self.rules_of(key).find(|rule| rule.ports.contains(&key.port))?;
        Some(&self.channels[rule.channel])
    }

    pub fn has_media(&self, key: &FlowKey) -> bool {
        self.channel(key).is_some()
    }

    /// Whether the key's port is where the parity of a selected flow goes.
    pub fn has_parity(&self, key: &FlowKey) -> bool {
        self.rules_of(key).any(|rule| {
            self.profile(rule).parity_ports().any(|port| rule.media_port(port, key.port).is_some())
        })
    }

    /// Finds the flow that a frame belongs to, and whether it looks like that flow's parity. The
    /// flow need not be a selected one. Gives `None` if the frame holds no whole UDP datagram.
    #[inline(always)]
    pub fn route(&self, frame: &Frame) -> Option<Route> {
        let datagram = frame.datagram()?;
        let key = datagram.key();
        let payload = datagram.packet.payload;
        let media = match (self.uniform, Parity::peek_media_port(payload)) {
            (Some(parity), named) => named
                .filter(|&port| parity.of(port) == key.port)
                .map(|port| FlowKey { port, ..key }),
            (None, Some(port)) => self.own_parity(key, port),
            (None, None) => {
                self.foreign.iter().find_map(|&scheme| self.foreign_parity(key, scheme, payload))
            }
        };
        Some(Route { key: media.unwrap_or(key), is_parity: media.is_some() })
    }

    /// The media that fecwire's own parity protects, if it came to the right port for the media
    /// `port` that its header names.
    fn own_parity(&self, key: FlowKey, port: u16) -> Option<FlowKey> {
        let destination = *self.layer_groups.get(&key.destination).unwrap_or(&key.destination);
        let media = FlowKey { destination, port, ..key };
        let profile = &self.channel(&media)?.profile;
        (profile.scheme == Scheme::Fecwire && profile.parity_port.of(port) == key.port)
            .then_some(media)
    }

    /// The same for another scheme. Its header names no port, so that is worked out from the rules.
    fn foreign_parity(&self, key: FlowKey, scheme: Scheme, payload: &[u8]) -> Option<FlowKey> {
        let is_row = scheme.coverage(payload)?.is_row;
        self.rules_of(&key).filter(|rule| self.profile(rule).scheme == scheme).find_map(|rule| {
            let port = self.profile(rule).parity_port;
            let port = rule.media_port(if is_row { port.for_rows() } else { port }, key.port)?;
            Some(FlowKey { port, ..key })
        })
    }

    /// Makes the XDP program's maps. Its trie finds only the longest matching prefix, so each
    /// prefix also gets the ports of the shorter ones that contain it. The program does not look at
    /// source addresses: the stage checks those.
    pub fn steering(&self, with_parity: bool) -> Steering {
        let all = self.hosts.values().flatten().chain(&self.networks);
        let layers = self.layer_groups.keys().filter(|_| with_parity);
        let layers = layers.map(|&address| Prefix { address, len: 128 });
        let prefixes: BTreeSet<Prefix> = all.map(|rule| rule.destination).chain(layers).collect();
        let mut steering = Steering::default();
        let mut known = BTreeMap::new();
        for prefix in prefixes {
            let around =
                self.rules(prefix.address).filter(|rule| rule.destination.len <= prefix.len);
            let media = self.layer_groups.get(&prefix.address).filter(|_| prefix.len == 128);
            let mut ranges = BTreeSet::new();
            for rule in around.chain(media.into_iter().flat_map(|&media| self.rules(media))) {
                let (first, last) = rule.ports.clone().into_inner();
                let parity = self.profile(rule).parity_ports().filter(|_| with_parity);
                ranges.extend(
                    parity.map(|port| (port.of(first), port.of(last))).chain([(first, last)]),
                );
            }
            let index = *known.entry(ranges).or_insert_with_key(|ranges| {
                let mut set: PortSet = [0; _];
                for &(first, last) in ranges {
                    for port in (0..=last.wrapping_sub(first)).map(|n| first.wrapping_add(n)) {
                        set[usize::from(port / 64)] |= 1 << (port % 64);
                    }
                }
                steering.port_sets.push(set);
                steering.port_sets.len() as u32 - 1
            });
            steering.destinations.push((prefix.address.0, prefix.len, index));
        }
        steering
    }
}

impl Rule {
    /// Of this rule's media ports, the one whose parity goes to `port`.
    fn media_port(&self, parity: ParityPort, port: u16) -> Option<u16> {
        match parity {
            ParityPort::Fixed(own) => (own == port).then_some(*self.ports.start()),
            ParityPort::Offset(offset) => {
                Some(port.wrapping_sub_signed(offset)).filter(|port| self.ports.contains(port))
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use fecwire_codec::Repair;

    use super::*;
    use crate::flow::profile::Job;

    #[test]
    fn a_longer_prefix_keeps_the_ports_of_the_one_around_it() {
        let flows = ["239.1.0.0/16:5000", "239.1.0.0:6000-6001", "239.2.0.1:5000"];
        let profile = Profile::new(Job::Decode(Repair::default()));
        let channels = Channel::sharing(&flows.map(|f| f.parse().unwrap()), profile);
        let Steering { destinations, port_sets } = Selection::new(channels).steering(true);
        let ports = |&(_, _, index): &(u128, u32, u32)| -> Vec<usize> {
            (0..65536).filter(|p| port_sets[index as usize][p / 64] >> (p % 64) & 1 == 1).collect()
        };
        let expected = [&[5000, 5006][..], &[5000, 5006, 6000, 6001, 6006, 6007], &[5000, 5006]];
        assert_eq!(destinations.iter().map(ports).collect::<Vec<_>>(), expected);
        assert_eq!(port_sets.len(), 2);
    }
}
