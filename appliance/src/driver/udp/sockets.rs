//! The sockets that a relay's routes need, and where their media goes.

use std::{
    collections::BTreeMap,
    io,
    net::{IpAddr, SocketAddr},
    num::NonZeroU32,
    sync::Arc,
};

use anyhow::{Context, Result};
use foldhash::HashMap;
use log::info;
use socket2::{Domain, Socket, Type};

use super::RelayRoute;
use crate::{
    flow::FlowSelector, frame::Datagram, layers::Strategy, os::sockets, repair::Membership,
    stage::StageConfig, stats::Mode,
};

/// The size of a receive buffer: about a second of a 30 Mbit/s channel.
const BUFFER: usize = 4 << 20;

pub struct ReceiveSocket {
    pub socket: Arc<Socket>,
    pub bound: SocketAddr,
    /// The flows that it receives, each with the destination that the stage is to see.
    pub flows: Vec<(FlowSelector, SocketAddr)>,
}

#[derive(Default)]
pub struct RelaySockets {
    /// The sockets for media come first, so that parity does not overtake it.
    receivers: Vec<ReceiveSocket>,
    /// For a decoder: where the media that came to an address goes.
    destinations: Option<HashMap<SocketAddr, SocketAddr>>,
    memberships: Vec<Membership>,
}

fn bind(mut address: SocketAddr, interface: u32) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), Type::DGRAM, None)?;
    // Other programs may listen to the same group. A unicast port is not shared, since only one of
    // them would get each datagram.
    socket.set_reuse_address(address.ip().is_multicast())?;
    if let SocketAddr::V6(address) = &mut address {
        address.set_scope_id(interface);
        socket.set_only_v6(true)?;
    }
    if let Some(interface) = NonZeroU32::new(interface) {
        hear_groups_only_on(&socket, address.ip(), interface)?;
    }
    socket.bind(&address.into())?;
    Ok(socket)
}

/// Linux gives a socket a group's datagrams from every interface on which any program has joined
/// that group. Two networks often use the same groups for different channels.
fn hear_groups_only_on(socket: &Socket, bound: IpAddr, interface: NonZeroU32) -> io::Result<()> {
    match bound {
        IpAddr::V4(group) if group.is_multicast() => {
            socket.bind_device_by_index_v4(Some(interface))
        }
        IpAddr::V6(group) if group.is_multicast() => {
            socket.bind_device_by_index_v6(Some(interface))
        }
        // Unicast may come by any interface, since `--interface` is also the one for sending.
        IpAddr::V4(_) => socket.set_multicast_all_v4(false),
        IpAddr::V6(_) => socket.set_multicast_all_v6(false),
    }
}

/// Where a decoder sends what came to each address. Parity goes on only from a server.
fn destinations(config: &StageConfig, routes: &[RelayRoute]) -> HashMap<SocketAddr, SocketAddr> {
    let parity = routes.iter().zip(config.selection.channels()).map(|(route, channel)| {
        let beside = |media: SocketAddr| {
            SocketAddr::new(media.ip(), channel.profile.parity_port.of(media.port()))
        };
        (beside(route.listen), beside(route.to))
    });
    let parity = parity.filter(|_| config.repair.serves_decoders());
    parity.chain(routes.iter().map(|route| (route.listen, route.to))).collect()
}

impl RelaySockets {
    /// Takes over the sockets that `old` has on the same addresses.
    pub fn new(
        config: &StageConfig,
        routes: &[RelayRoute],
        interface: u32,
        old: &Self,
    ) -> Result<Self> {
        let decodes = config.mode() == Mode::Decode;
        let mut listening = Self::default();
        let mut wanted: BTreeMap<SocketAddr, (bool, Vec<(FlowSelector, SocketAddr)>)> =
            BTreeMap::new();
        for (RelayRoute { flow, listen, to }, channel) in
            routes.iter().zip(config.selection.channels())
        {
            let profile = &channel.profile;
            let mut want = |bound: SocketAddr, addressed: SocketAddr| {
                let (is_media, flows) = wanted.entry(bound).or_default();
                *is_media |= bound == *listen;
                flows.push((flow.clone(), addressed));
            };
            want(*listen, if decodes { *listen } else { *to });
            let layers = profile.layers.iter().flat_map(|layers| layers.groups(listen.ip().into()));
            for group in layers.map(IpAddr::from).chain([listen.ip()]).filter(|_| decodes) {
                let parity = profile
                    .parity_ports()
                    .map(|port| SocketAddr::new(group, port.of(listen.port())));
                parity.for_each(|address| want(address, address));
            }
            // A programme joins its own groups.
            if listen.ip().is_multicast()
                && !matches!(profile.strategy, Some(Strategy::Programme(..)))
            {
                let join = |source| Membership::named(listen.ip().into(), source);
                listening.memberships.extend(flow.senders().map(join));
            }
        }
        let mut wanted: Vec<_> = wanted.into_iter().collect();
        wanted.sort_by_key(|(_, (is_media, _))| !is_media);
        let open: HashMap<_, _> =
            old.receivers.iter().map(|receiver| (receiver.bound, &receiver.socket)).collect();
        let mut least = BUFFER;
        for (bound, (_, flows)) in wanted {
            let advice = || {
                format!(
                    "cannot listen on {bound}: name a group or an address of this machine, and a free port"
                )
            };
            let socket = match open.get(&bound) {
                Some(&socket) => socket.clone(),
                None => Arc::new(bind(bound, interface).with_context(advice)?),
            };
            least = least.min(sockets::enlarge(&socket, BUFFER)?);
            listening.receivers.push(ReceiveSocket { socket, bound, flows });
        }
        if least < BUFFER && old.receivers.is_empty() {
            info!(
                "receive buffers hold {} KiB: for bursts, `sysctl net.core.rmem_max={BUFFER}`",
                least >> 10
            );
        }
        if decodes {
            listening.destinations = Some(destinations(config, routes));
        }
        Ok(listening)
    }

    pub fn receivers(&self) -> &[ReceiveSocket] {
        &self.receivers
    }

    pub fn memberships(&self) -> &[Membership] {
        &self.memberships
    }

    /// Where to send a datagram that leaves the stage. What a decoder passes on from a parity port
    /// has nowhere to go, unless it is a server.
    pub fn destination(&self, datagram: &Datagram) -> Option<SocketAddr> {
        let key = datagram.key();
        let own = SocketAddr::new(key.destination.into(), key.port);
        self.destinations.as_ref().map_or(Some(own), |destinations| destinations.get(&own).copied())
    }
}
