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

/// As many as Linux lets one socket join for one group, by default.
const MAX_SOURCES: usize = 10;

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct FlowSelector {
    /// There are several only if a URL lists them in `?sources=`.
    sources: Vec<Prefix>,
    destinations: Vec<Prefix>,
    ports: RangeInclusive<u16>,
}

impl FlowSelector {
    /// All UDP.
    pub fn any() -> Self {
        Self { sources: vec![Prefix::ANY], destinations: vec![Prefix::ANY], ports: ALL_PORTS }
    }

    pub(super) fn sources(&self) -> &[Prefix] {
        &self.sources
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
        self.sources.iter().any(|prefix| prefix.contains(source))
    }

    /// The source, if it names just one.
    pub fn sender(&self) -> Option<Address> {
        self.sources.first()?.host().filter(|_| self.sources.len() == 1)
    }

    /// The source of each join that receives it, where `None` is a join for any source.
    pub fn senders(&self) -> impl Iterator<Item = Option<Address>> {
        self.sources.iter().map(Prefix::host)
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
            && self.sources.iter().any(|a| other.sources.iter().any(|b| a.overlaps(b)))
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
        if self.sources != [Prefix::ANY] {
            let sources: Vec<String> = self.sources.iter().map(Prefix::to_string).collect();
            write!(f, "{}@", sources.join(","))?;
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
            sources: vec![Prefix::ANY],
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
        let (text, query) = match text.split_once("://") {
            Some(("rtp" | "udp" | "igmp", rest)) => {
                let (address, query) = rest.split_once('?').unwrap_or((rest, ""));
                (address.trim_end_matches('/'), query)
            }
            Some((scheme, _)) => {
                return Err(format!("{scheme}:// is not UDP: use rtp://, udp:// or igmp://"));
            }
            None => (&*text, ""),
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
        let sources = sources(source, query)?;
        let is_v4 = |prefix: &Prefix| IpAddr::from(prefix.address).is_ipv4();
        let is_other_family = |source: &Prefix| {
            source.len > 0 && destinations.iter().all(|to| to.len > 0 && is_v4(to) != is_v4(source))
        };
        if sources.iter().any(is_other_family) {
            return Err("the source and the destination must both be IPv4, or both IPv6".into());
        }
        Ok(Self { sources, destinations, ports: ports.map_or(Ok(ALL_PORTS), port_range)? })
    }
}

/// The sources before the `@`, and those in a URL's query. FFmpeg lists them there as `sources`,
/// and some other programs as `source`.
fn sources(before_at: &str, query: &str) -> Result<Vec<Prefix>, String> {
    let options = query.split('&').filter_map(|option| option.split_once('='));
    let lists =
        options.filter(|(key, _)| ["sources", "source"].contains(key)).map(|(_, list)| list);
    let texts = lists.chain([before_at]).flat_map(|list| list.split(',')).map(str::trim);
    let named = texts.filter(|text| !text.is_empty()).map(Prefix::parse_or_any);
    let mut sources = named.collect::<Result<Vec<Prefix>, String>>()?;
    sources.sort();
    sources.dedup();
    if sources.len() > MAX_SOURCES {
        return Err(format!("it names over {MAX_SOURCES} sources: use a prefix"));
    } else if sources.len() > 1 && sources.iter().any(|source| source.host().is_none()) {
        return Err("each of several sources must be one address: give a prefix by itself".into());
    }
    Ok(if sources.is_empty() { vec![Prefix::ANY] } else { sources })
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
        selector.has_source(source)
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
            "igmp://239.1.1.1:5000",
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
    fn a_url_names_its_sources_in_its_query() {
        let parse = |text: &str| text.parse::<FlowSelector>().unwrap();
        let one = parse("udp://232.1.1.1:5000?ttl=2&sources=10.0.0.1");
        assert_eq!(one, parse("10.0.0.1@232.1.1.1:5000"));
        let two = "rtp://232.1.1.1:5000?sources=10.0.0.2,10.0.0.1";
        let heard =
            ["10.0.0.1", "10.0.0.2", "10.0.0.3"].map(|from| selects(two, from, "232.1.1.1", 5000));
        assert_eq!(heard, [true, true, false]);
        assert_eq!(parse(two).senders().flatten().count(), 2);
        assert_eq!(parse(&parse(two).to_string()), parse(two));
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
            ("udp://239.1.1.1:5000?sources=headend", "not an IP address"),
        ] {
            assert!(flow.parse::<FlowSelector>().unwrap_err().contains(cause), "{flow}");
        }
    }
}
