//! All that a box is started from, whether flags or a config file gave it.

use std::{
    collections::HashSet,
    fs::File,
    io::{self, Read},
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr},
    path::{Path, PathBuf},
};

use super::box_flags::{General, Inline, Relaying};
use crate::{
    driver::udp::{RelayOptions, RelayRoute},
    flow::{Channel, FlowSelector, Job},
    live::XdpOptions,
    repair::Role,
    stage::StageConfig,
};

/// Reads a config file, a playlist or a key.
pub type FileReader<'a> = &'a dyn Fn(&Path) -> io::Result<Vec<u8>>;

pub fn read_file(path: &Path) -> io::Result<Vec<u8>> {
    const LIMIT: u64 = 16 << 20;
    let mut bytes = Vec::new();
    match File::open(path)?.take(LIMIT + 1).read_to_end(&mut bytes)? as u64 {
        ..=LIMIT => Ok(bytes),
        _ => Err(io::Error::other("it is larger than 16 MiB")),
    }
}

#[derive(Debug)]
pub enum PortConfig {
    Inline(XdpOptions),
    Capture { read: PathBuf, write: PathBuf },
    Relay(RelayOptions),
}

#[derive(Debug)]
pub struct BoxConfig {
    /// From in to out, and perhaps back.
    pub directions: Vec<StageConfig>,
    pub ports: PortConfig,
    pub report: Option<PathBuf>,
    pub http: Option<SocketAddr>,
    pub socket: Option<PathBuf>,
}

/// Where a relay sends a flow. With no port, it keeps its own.
pub type Destination = (IpAddr, Option<u16>);

impl PortConfig {
    pub fn inline(inline: &Inline, general: &General) -> Result<Self, String> {
        match inline.read.clone().zip(inline.write.clone()) {
            Some((read, write)) => Ok(Self::Capture { read, write }),
            None if inline.from == inline.out => {
                Err("--in and --out are the same interface: name two".into())
            }
            None => Ok(Self::Inline(inline.options(general))),
        }
    }

    pub fn relay(routes: Vec<RelayRoute>, Relaying { interface, ttl }: &Relaying) -> Self {
        Self::Relay(RelayOptions { routes, interface: interface.clone(), ttl: (*ttl).into() })
    }
}

/// Refuses a relay that would send media or parity to one of its own sockets.
fn check_loops(routes: &[RelayRoute], channels: &[Channel]) -> Result<(), String> {
    let (mut heard, mut sent) = (HashSet::new(), Vec::new());
    for (RelayRoute { listen, to, .. }, Channel { profile, .. }) in routes.iter().zip(channels) {
        let parity = |media: SocketAddr| {
            profile
                .parity_ports()
                .map(move |port| SocketAddr::new(media.ip(), port.of(media.port())))
        };
        let encodes = matches!(profile.job, Job::Encode(_));
        heard.extend(parity(*listen).filter(|_| !encodes).chain([*listen]));
        sent.extend(parity(*to).filter(|_| encodes).chain([*to]));
    }
    let any = |to: &SocketAddr| {
        SocketAddr::new(
            if to.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() },
            to.port(),
        )
    };
    match sent
        .iter()
        .find(|to| heard.contains(*to) || to.ip().is_loopback() && heard.contains(&any(to)))
    {
        Some(to) => {
            Err(format!("what goes to {to} would come back to the relay: choose another --to"))
        }
        None => Ok(()),
    }
}

/// Routes a channel through a relay. An encoder's stage sees it as it leaves.
pub fn route(channel: &mut Channel, (address, port): Destination) -> Result<RelayRoute, String> {
    let listen = channel
        .selector
        .socket()
        .ok_or("a relay listens on one address and port for each --flow, such as 239.1.1.1:5000")?;
    let route = RelayRoute {
        flow: channel.selector.clone(),
        listen,
        to: SocketAddr::new(address, port.unwrap_or(listen.port())),
    };
    if matches!(channel.profile.job, Job::Encode(_)) {
        channel.selector = FlowSelector::from(route.to);
    }
    Ok(route)
}

/// Refuses a channel whose parity would have no port or no group.
pub fn check(Channel { selector, profile, .. }: &Channel) -> Result<(), String> {
    if let Some(port) = selector.port() {
        profile.parity_ports().try_for_each(|parity| parity.check(port))?;
    }
    let Some(layers) = &profile.layers else { return Ok(()) };
    let media = selector.address().filter(|&address| IpAddr::from(address).is_multicast());
    let media = media.ok_or("--layers needs flows that are each one multicast group")?;
    let fits =
        |group: IpAddr| group.is_multicast() && group.is_ipv4() == IpAddr::from(media).is_ipv4();
    match layers.groups(media).map(IpAddr::from).find(|&group| !fits(group)) {
        Some(group) => Err(format!(
            "a layer would go to {group}, which is no group: choose a smaller --layer-step"
        )),
        None => Ok(()),
    }
}

impl BoxConfig {
    /// Each way has at least one channel.
    pub fn new(
        directions: Vec<(Vec<Channel>, Option<Role>)>,
        ports: PortConfig,
        general: &General,
    ) -> Result<Self, String> {
        let (count, General { mtu, report, http, socket, max_flows, memory }) =
            (directions.len(), general);
        let is_live =
            http.is_some() || socket.is_some() || directions.iter().any(|(_, role)| role.is_some());
        if is_live && matches!(ports, PortConfig::Capture { .. }) {
            return Err(
                "--http, --socket, --repair-listen and --repair-from need live ports, not --read"
                    .into(),
            );
        }
        if let PortConfig::Relay(options) = &ports {
            check_loops(&options.routes, &directions[0].0)?;
        }
        let direction = |(channels, role): (Vec<Channel>, Option<Role>)| {
            let settings = StageConfig::with_channels(channels[0].profile.job, channels);
            if let Some(group) = settings.selection.shared_layer_group() {
                return Err(format!(
                    "the group {} is a layer of one flow and belongs to another: change --layer-step",
                    IpAddr::from(group)
                ));
            }
            let (mtu, max_flows) = (mtu.map_or(StageConfig::MTU, usize::from), *max_flows as usize);
            Ok(StageConfig { mtu, max_flows, memory: memory / count, role, ..settings })
        };
        let directions = directions.into_iter().map(direction).collect::<Result<_, _>>()?;
        Ok(Self { directions, ports, report: report.clone(), http: *http, socket: socket.clone() })
    }
}
