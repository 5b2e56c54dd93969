//! All that a box is started from, whether flags or a config file gave it.

use std::{
    collections::HashSet,
    fs::File,
    io::{self, Read},
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr},
    path::{Path, PathBuf},
};

use super::{ConfigError, Settings, repair::assign_nack_ports};
use crate::{
    driver::{
        udp::{PipeOptions, RelayOptions, RelayRoute},
        xdp::XdpOptions,
    },
    flow::{Channel, FlowSelector, Job},
    repair::RepairConfig,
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
    Pipe(PipeOptions),
}

#[derive(Debug)]
pub struct BoxConfig {
    /// The stage for the direction from `in` to `out`, and perhaps one for the way back.
    pub directions: Vec<StageConfig>,
    pub ports: PortConfig,
    pub report: Option<PathBuf>,
    pub http: Option<SocketAddr>,
    pub socket: Option<PathBuf>,
}

/// Where a relay sends a flow. With no port, it keeps its own.
pub type Destination = (IpAddr, Option<u16>);

impl PortConfig {
    /// Two interfaces, or two capture files.
    pub fn inline(settings: &Settings) -> Result<Self, ConfigError> {
        if let Some((read, write)) = settings.read.clone().zip(settings.write.clone()) {
            return Ok(Self::Capture { read, write });
        } else if settings.r#in == settings.out {
            return Err(ConfigError::SameInterface);
        }
        Ok(Self::Inline(XdpOptions {
            from: settings.r#in.clone().unwrap_or_default(),
            to: settings.out.clone().unwrap_or_default(),
            mtu: settings.mtu,
            cores: settings.cores.clone(),
            mode: settings.xdp_mode,
            busy_poll: settings.busy_poll,
            huge_pages: settings.huge_pages,
            numa_local: settings.numa_local,
            propagate_link_loss: settings.propagate_link_loss,
            drop_privileges: true,
        }))
    }

    pub fn relay(routes: Vec<RelayRoute>, Settings { interface, ttl, .. }: &Settings) -> Self {
        Self::Relay(RelayOptions { routes, interface: interface.clone(), ttl: *ttl })
    }
}

/// Refuses a relay that would send media or parity to one of its own sockets.
fn check_loops(
    routes: &[RelayRoute],
    (channels, repair): &(Vec<Channel>, RepairConfig),
) -> Result<(), ConfigError> {
    let mut heard = HashSet::new();
    let mut sent = Vec::new();
    for (RelayRoute { listen, to, .. }, Channel { profile, .. }) in routes.iter().zip(channels) {
        let parity = |media: SocketAddr| {
            profile
                .parity_ports()
                .map(move |port| SocketAddr::new(media.ip(), port.of(media.port())))
        };
        let encodes = matches!(profile.job, Job::Encode(_));
        heard.extend(parity(*listen).filter(|_| !encodes).chain([*listen]));
        sent.extend(parity(*to).filter(|_| encodes || repair.serves_decoders()).chain([*to]));
    }
    let any = |to: &SocketAddr| {
        SocketAddr::new(
            if to.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() },
            to.port(),
        )
    };
    let comes_back =
        |to: &SocketAddr| heard.contains(to) || to.ip().is_loopback() && heard.contains(&any(to));
    sent.into_iter().find(comes_back).map_or(Ok(()), |to| Err(ConfigError::RelayLoop(to)))
}

/// Makes a channel's route through a relay. At an encoder it also changes the channel's selector to
/// the destination, since that is the address which the stage sees.
pub fn relay_route(
    channel: &mut Channel,
    (address, port): Destination,
) -> Result<RelayRoute, ConfigError> {
    let listen = channel.selector.socket().ok_or(ConfigError::RelayNeedsOneAddress)?;
    let to = SocketAddr::new(address, port.unwrap_or(listen.port()));
    let route = RelayRoute { flow: channel.selector.clone(), listen, to };
    if matches!(channel.profile.job, Job::Encode(_)) {
        channel.selector = FlowSelector::from(route.to);
    }
    Ok(route)
}

/// Refuses a channel whose parity would have no port or no group.
pub fn check_channel(Channel { selector, profile, .. }: &Channel) -> Result<(), ConfigError> {
    if let Some(port) = selector.port()
        && let Some(problem) = profile.parity_ports().find_map(|parity| parity.problem(port))
    {
        return Err(ConfigError::BadParityPort(port, problem));
    }
    let Some(layers) = &profile.layers else { return Ok(()) };
    let media = selector.address().filter(|&address| IpAddr::from(address).is_multicast());
    let media = media.ok_or(ConfigError::LayersNeedOneGroup)?;
    let fits =
        |group: IpAddr| group.is_multicast() && group.is_ipv4() == IpAddr::from(media).is_ipv4();
    match layers.groups(media).map(IpAddr::from).find(|&group| !fits(group)) {
        Some(group) => Err(ConfigError::LayerIsNotMulticast(group)),
        None => Ok(()),
    }
}

impl BoxConfig {
    /// Each direction must have at least one channel.
    pub fn new(
        directions: Vec<(Vec<Channel>, RepairConfig)>,
        ports: PortConfig,
        settings: &Settings,
    ) -> Result<Self, ConfigError> {
        let Settings { mtu, ref report, http, ref socket, max_flows, memory, .. } = *settings;
        let repairs =
            directions.iter().any(|(_, repair)| repair.server.is_some() || repair.client.is_some());
        match &ports {
            PortConfig::Capture { .. } if repairs || http.is_some() || socket.is_some() => {
                return Err(ConfigError::NeedsLivePorts);
            }
            PortConfig::Relay(options) => check_loops(&options.routes, &directions[0])?,
            _ => {}
        }
        let mtu = mtu.unwrap_or(StageConfig::MTU);
        let memory_shares = directions.len();
        let memory = memory.unwrap_or((crate::os::total_memory() / 4).max(StageConfig::MEMORY));
        let memory = memory / memory_shares;
        let is_two_way = directions.len() > 1;
        let direction = |(mut channels, mut repair): (Vec<Channel>, RepairConfig)| {
            if is_two_way && matches!(channels[0].profile.job, Job::Decode(_)) {
                // There is one `repair-listen`, and a box that works both ways serves what it encodes.
                repair.server = None;
            } else {
                assign_nack_ports(&mut channels, &mut repair)?;
            }
            let stage = StageConfig::with_channels(channels[0].profile.job, channels);
            match stage.selection.shared_layer_group() {
                Some(group) => Err(ConfigError::LayerGroupIsShared(group.into())),
                None => Ok(StageConfig { mtu, max_flows, memory, memory_shares, repair, ..stage }),
            }
        };
        let directions = directions.into_iter().map(direction).collect::<Result<_, _>>()?;
        Ok(Self { directions, ports, report: report.clone(), http, socket: socket.clone() })
    }
}
