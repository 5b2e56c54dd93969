//! One `--flow`: `[SOURCE@]ADDRESS[/PREFIX][:PORT[-PORT]]`, a player's URL, or `multicast`.

use std::{
    fmt,
    net::{IpAddr, SocketAddr},
    ops::RangeInclusive,
    str::FromStr,
};

use super::ParityPort;
use crate::frame::{Address, FlowKey, Prefix, not_an_address};

const ALL_PORTS: RangeInclusive<u16> = 1..=u16::MAX;

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct FlowSelector {
    source: Prefix,
    destinations: Vec<Prefix>,
    ports: RangeInclusive<u16>,
}

impl FlowSelector {
    /// All UDP.
    pub fn any() -> Self {
        Self { source: Prefix::ANY, destinations: vec![Prefix::ANY], ports: ALL_PORTS }
    }

    pub(super) fn source(&self) -> Prefix {
        self.source
    }

    pub(super) fn destinations(&self) -> &[Prefix] {
        &self.destinations
    }

    pub(super) fn ports(&self) -> RangeInclusive<u16> {
        self.ports.clone()
    }

    /// The destination, if it names just one.
    pub fn address(&self) -> Option<Address> {
        self.destinations.first()?.host().filter(|_| self.destinations.len() == 1)
    }

    /// The address for a socket to listen on, if a single socket can receive exactly this flow.
    pub fn socket(&self) -> Option<SocketAddr> {
        let [prefix] = self.destinations[..] else { return None };
        let address = match IpAddr::from(prefix.address) {
            address
                if prefix.len == 128
                    || prefix.len == 96 && address.is_unspecified() && address.is_ipv4() =>
            {
                address
            }
            _ if prefix.len == 0 => std::net::Ipv4Addr::UNSPECIFIED.into(),
            _ => return None,
        };
        Some(SocketAddr::new(address, self.port()?))
    }

    pub fn selects(&self, key: &FlowKey) -> bool {
        self.has_source(key.source)
            && self.has_destination(key.destination)
            && self.ports.contains(&key.port)
    }

    pub fn has_destination(&self, destination: Address) -> bool {
        self.destinations.iter().any(|prefix| prefix.contains(destination))
    }

    pub fn has_source(&self, source: Address) -> bool {
        self.source.contains(source)
    }

    /// The source, if it names just one.
    pub fn sender(&self) -> Option<Address> {
        self.source.host()
    }

    /// Finds a port that carries `other`'s media and would also get this flow's parity. It is no
    /// collision when one range of ports contains the other, as 5000-5100 contains 5010: parity is
    /// then told from media by its content.
    pub fn collision(&self, parity: ParityPort, other: &Self) -> Option<u16> {
        let within = |a: &Self, b: &Self| {
            b.ports.contains(a.ports.start()) && b.ports.contains(a.ports.end())
        };
        let first = parity.of(*self.ports.start());
        let last = parity.of(*self.ports.end());
        let port = first.max(*other.ports.start());
        let nested =
            matches!(parity, ParityPort::Offset(_)) && (within(self, other) || within(other, self));
        let collides = port <= last.min(*other.ports.end())
            && !nested
            && other.ports != ALL_PORTS
            && self.source.overlaps(&other.source)
            && self.destinations.iter().any(|a| other.destinations.iter().any(|b| a.overlaps(b)));
        collides.then_some(port)
    }

    /// The port, if it names just one.
    pub fn port(&self) -> Option<u16> {
        Some(*self.ports.start()).filter(|start| start == self.ports.end())
    }
}

impl fmt::Display for FlowSelector {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.source != Prefix::ANY {
            write!(f, "{}@", self.source)?;
        }
        match self.destinations[..] {
            [Prefix::ANY] if self.ports == ALL_PORTS => f.write_str("[::]")?,
            [destination] => write!(f, "{destination}")?,
            _ => f.write_str("multicast")?,
        }
        match self.port() {
            Some(port) => write!(f, ":{port}"),
            None if self.ports == ALL_PORTS => Ok(()),
            None => write!(f, ":{}-{}", self.ports.start(), self.ports.end()),
        }
    }
}

impl From<SocketAddr> for FlowSelector {
    fn from(to: SocketAddr) -> Self {
        Self {
            source: Prefix::ANY,
            destinations: vec![Prefix::new(to.ip().into(), 128)],
            ports: to.port()..=to.port(),
        }
    }
}

/// All groups but 224.0.0.0/24 and the IPv6 scopes up to link-local: those carry control traffic.
fn routable_groups() -> Vec<Prefix> {
    let v4 = (5..=24).map(|len| (0xffff_e000_0000 | 1 << (32 - len), 96 + len));
    let scopes = |flags: u128| {
        [(3, 16), (4, 14), (8, 13)].map(|(s, len)| ((0xff00 | flags << 4 | s) << 112, len))
    };
    v4.chain((0..16).flat_map(scopes))
        .map(|(address, len)| Prefix::new(Address(address), len))
        .collect()
}

impl FromStr for FlowSelector {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.trim().to_ascii_lowercase();
        let text = match text.split_once("://") {
            Some(("rtp" | "udp", rest)) => {
                rest.split('?').next().unwrap_or(rest).trim_end_matches('/')
            }
            Some((scheme, _)) => {
                return Err(format!("{scheme}:// is not UDP: use rtp:// or udp://"));
            }
            None => &text,
        };
        let (source, rest) = text.split_once('@').unwrap_or(("", text));
        let (host, ports) = match rest.rsplit_once(':') {
            // The colons of a bare IPv6 address do not start a port.
            Some((host, ports)) if host.contains(']') || !host.contains(':') => (host, Some(ports)),
            _ => (rest, None),
        };
        let destinations = match host {
            "multicast" => routable_groups(),
            "" if ports.is_none() => return Err(not_an_address(text)),
            _ => vec![Prefix::parse_or_any(host)?],
        };
        let source = Prefix::parse_or_any(source)?;
        let is_v4 = |prefix: &Prefix| IpAddr::from(prefix.address).is_ipv4();
        if source.len > 0 && destinations.iter().all(|to| to.len > 0 && is_v4(to) != is_v4(&source))
        {
            return Err("the source and the destination must both be IPv4, or both IPv6".into());
        }
        Ok(Self { source, destinations, ports: ports.map_or(Ok(ALL_PORTS), port_range)? })
    }
}

fn port_range(text: &str) -> Result<RangeInclusive<u16>, String> {
    let port = |text: &str| {
        let port = text.parse().ok().filter(|&port: &u16| port > 0);
        port.ok_or_else(|| format!("{text:?} is not a port: choose 1 to 65535"))
    };
    let (first, last) = text.split_once('-').unwrap_or((text, text));
    Some(port(first)?..=port(last)?)
        .filter(|range| !range.is_empty())
        .ok_or_else(|| format!("the ports {text} run backwards: write {last}-{first}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn selects(flow: &str, source: &str, destination: &str, port: u16) -> bool {
        let selector: FlowSelector = flow.parse().unwrap();
        let [source, to] = [source, destination].map(|a| a.parse::<IpAddr>().unwrap().into());
        selector.source.contains(source)
            && selector.destinations.iter().any(|prefix| prefix.contains(to))
            && selector.ports.contains(&port)
    }

    #[test]
    fn each_way_to_write_a_flow_selects_it_and_not_its_neighbour() {
        for flow in [
            "239.1.1.1:5000",
            " 239.1.1.1 ",
            "239.1.0.0/16:4990-5100",
            "10.0.0.1@239.1.1.1:5000",
            "rtp://@239.1.1.1:5000",
            "UDP://10.0.0.1@239.1.1.1:5000/?pkt_size=1316",
        ] {
            assert!(selects(flow, "10.0.0.1", "239.1.1.1", 5000), "{flow}");
            assert!(!selects(flow, "10.0.0.1", "239.2.1.1", 5000), "{flow}");
        }
        for flow in [
            "[ff3e::1]:5000",
            "ff3e::1",
            "[ff3e::1]",
            "[ff3e::]/32:5000",
            "[ff3e::/32]:5000",
            "[fd00::1]@[ff3e::1]:5000",
        ] {
            assert!(selects(flow, "fd00::1", "ff3e::1", 5000), "{flow}");
            assert!(!selects(flow, "fd00::1", "ff3f::1", 5000), "{flow}");
        }
        assert!(!selects("10.0.0.1@239.1.1.1:5000", "10.0.0.2", "239.1.1.1", 5000));
        assert!(selects("udp://@:5000", "10.0.0.2", "10.0.0.3", 5000));
        assert!(!selects("udp://@:5000", "10.0.0.2", "10.0.0.3", 5001));
    }

    #[test]
    fn multicast_leaves_out_link_local_groups() {
        for group in ["224.0.1.0", "232.1.1.1", "239.255.255.255", "ff3e::1", "ff05::1", "ff13::1"]
        {
            assert!(selects("multicast", "::1", group, 1234), "{group}");
        }
        for other in ["224.0.0.251", "240.0.0.1", "10.0.0.1", "ff02::1", "ff31::1", "fd00::1"] {
            assert!(!selects("multicast", "::1", other, 1234), "{other}");
        }
    }

    #[test]
    fn mistakes_are_named() {
        for (flow, cause) in [
            ("", "not an IP address"),
            ("239.1.1:5000", "not an IP address"),
            ("239.1.1.1:70000", "not a port"),
            ("239.1.1.1:9-3", "backwards"),
            ("239.1.1.1/33:5000", "prefix length"),
            ("http://239.1.1.1:5000", "not UDP"),
            ("fd00::1@239.1.1.1:5000", "both"),
        ] {
            assert!(flow.parse::<FlowSelector>().unwrap_err().contains(cause), "{flow}");
        }
    }
}
