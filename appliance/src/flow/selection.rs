//! All of a box's `--flow`s together, for the stages and in the form that the XDP program wants.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::RangeInclusive,
    str::FromStr,
};

use fecwire_xdp::PortSet;
use foldhash::HashMap;

use super::{
    FlowKey,
    selector::{Prefix, Selector},
};
use crate::frame::Address;

/// Where a flow's parity goes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ParityPort {
    Fixed(u16),
    /// This far from the media's port, modulo 65,536.
    Offset(i16),
}

impl Default for ParityPort {
    fn default() -> Self {
        Self::Offset(6)
    }
}

impl ParityPort {
    #[inline]
    pub fn of(self, media_port: u16) -> u16 {
        match self {
            Self::Fixed(port) => port,
            Self::Offset(offset) => media_port.wrapping_add_signed(offset),
        }
    }

    /// Refuses a media port that would have no port of its own for parity.
    pub fn check(self, media_port: u16) -> Result<(), String> {
        let port = match self {
            Self::Fixed(port) => Some(port),
            Self::Offset(offset) => media_port.checked_add_signed(offset).filter(|&port| port > 0),
        };
        let problem = match port {
            None => "outside 1 to 65535",
            Some(port) if port == media_port => "the media's own",
            Some(_) => return Ok(()),
        };
        Err(format!(
            "the parity port for port {media_port} is {problem}: choose another --parity-port"
        ))
    }
}

impl FromStr for ParityPort {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let parsed = match text.starts_with(['+', '-']) {
            true => text.parse().ok().filter(|&offset| offset != 0).map(Self::Offset),
            false => text.parse().ok().filter(|&port| port != 0).map(Self::Fixed),
        };
        parsed.ok_or_else(|| "give a port such as 4055, or an offset such as +6".into())
    }
}

#[derive(Debug)]
struct Rule {
    source: Prefix,
    destination: Prefix,
    ports: RangeInclusive<u16>,
}

#[derive(Debug)]
pub struct Selection {
    pub parity_port: ParityPort,
    /// Rules for one address, which channel lists have by the thousand, and the others.
    hosts: HashMap<Address, Vec<Rule>>,
    networks: Vec<Rule>,
}

/// The contents of the XDP program's maps.
#[derive(Debug, Default)]
pub struct Steering {
    /// An address, a prefix length, and an index into `port_sets`.
    pub destinations: Vec<(Address, u32, u32)>,
    pub port_sets: Vec<PortSet>,
}

impl Selection {
    pub fn new(selectors: &[Selector], parity_port: ParityPort) -> Self {
        let mut selection = Self { parity_port, hosts: HashMap::default(), networks: Vec::new() };
        for Selector { source, destinations, ports } in selectors {
            for &destination in destinations {
                let rules = match destination.len {
                    128 => selection.hosts.entry(destination.address).or_default(),
                    _ => &mut selection.networks,
                };
                rules.push(Rule { source: *source, destination, ports: ports.clone() });
            }
        }
        selection
    }

    fn rules(&self, to: Address) -> impl Iterator<Item = &Rule> {
        let networks = self.networks.iter().filter(move |rule| rule.destination.contains(to));
        self.hosts.get(&to).into_iter().flatten().chain(networks)
    }

    fn rules_of(&self, key: &FlowKey) -> impl Iterator<Item = &Rule> {
        self.rules(key.destination).filter(|rule| rule.source.contains(key.source))
    }

    pub fn has_address(&self, destination: Address) -> bool {
        self.rules(destination).next().is_some()
    }

    pub fn has_media(&self, key: &FlowKey) -> bool {
        self.rules_of(key).any(|rule| rule.ports.contains(&key.port))
    }

    /// Whether the key's port is where the parity of a selected flow goes.
    pub fn has_parity(&self, key: &FlowKey) -> bool {
        self.rules_of(key).any(|rule| match self.parity_port {
            ParityPort::Fixed(port) => port == key.port,
            ParityPort::Offset(offset) => {
                rule.ports.contains(&key.port.wrapping_sub_signed(offset))
            }
        })
    }

    /// The trie gives only the longest match, so each prefix also gets the ports of those around
    /// it. Sources are left to the stage.
    pub fn steering(&self, with_parity: bool) -> Steering {
        let all = self.hosts.values().flatten().chain(&self.networks);
        let prefixes: BTreeSet<Prefix> = all.map(|rule| rule.destination).collect();
        let (mut steering, mut known) = (Steering::default(), BTreeMap::new());
        for prefix in prefixes {
            let around =
                self.rules(prefix.address).filter(|rule| rule.destination.len <= prefix.len);
            let ranges: BTreeSet<_> = around.map(|rule| rule.ports.clone().into_inner()).collect();
            let index = *known.entry(ranges).or_insert_with_key(|ranges| {
                let mut set: PortSet = [0; _];
                for media in ranges.iter().flat_map(|&(first, last)| first..=last) {
                    for port in
                        [media, if with_parity { self.parity_port.of(media) } else { media }]
                    {
                        set[usize::from(port / 64)] |= 1 << (port % 64);
                    }
                }
                steering.port_sets.push(set);
                steering.port_sets.len() as u32 - 1
            });
            steering.destinations.push((prefix.address, prefix.len, index));
        }
        steering
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_longer_prefix_keeps_the_ports_of_the_one_around_it() {
        let flows = ["239.1.0.0/16:5000", "239.1.0.0:6000-6001", "239.2.0.1:5000"];
        let selection = Selection::new(&flows.map(|f| f.parse().unwrap()), ParityPort::default());
        let Steering { destinations, port_sets } = selection.steering(true);
        let ports = |&(_, _, index): &(Address, u32, u32)| -> Vec<usize> {
            (0..65536).filter(|p| port_sets[index as usize][p / 64] >> (p % 64) & 1 == 1).collect()
        };
        let expected = [&[5000, 5006][..], &[5000, 5006, 6000, 6001, 6006, 6007], &[5000, 5006]];
        assert_eq!(destinations.iter().map(ports).collect::<Vec<_>>(), expected);
        assert_eq!(port_sets.len(), 2);
    }
}
