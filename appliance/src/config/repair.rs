//! Makes a stage's [`RepairConfig`] from the settings and the key file.

use std::{collections::BTreeSet, net::SocketAddr, sync::Arc};

use super::{
    ConfigError, FileReader, Key, Settings,
    values::{AnswerPath, PeerTracking},
};
use crate::{
    flow::{Channel, Profile},
    repair::{
        AnswerMode, ClientConfig, HmacKey, Offer, PeerConfig, RepairConfig, RtxConfig, ServerConfig,
    },
    stats::Mode,
};

/// The shortest key, in bytes.
pub const MIN_KEY: usize = 16;

/// The default of `--peer-redundancy`, which is the paper's choice.
const REDUNDANCY: f64 = 1.5;

/// Either mode can be a server. Only a decoder is a client.
pub fn repair_config(
    settings: &Settings,
    mode: Mode,
    files: FileReader,
) -> Result<RepairConfig, ConfigError> {
    Ok(RepairConfig {
        server: server(settings, mode, files)?,
        client: if mode == Mode::Decode { client(settings, files)? } else { None },
    })
}

/// A decoder may stand beside the path, where what it sends to the group reaches nobody. So it
/// answers by unicast unless it is told otherwise.
fn answer_mode(settings: &Settings, mode: Mode) -> Result<AnswerMode, ConfigError> {
    Ok(match (settings.peers, settings.repair_answers) {
        (Some(_), Some(AnswerPath::Group)) => return Err(ConfigError::PeersNeedUnicast),
        (Some(PeerTracking::Central), _) => AnswerMode::Central,
        (Some(PeerTracking::Distributed), _) => AnswerMode::Distributed,
        (None, Some(AnswerPath::Unicast)) => AnswerMode::Unicast,
        (None, None) if mode == Mode::Decode => AnswerMode::Unicast,
        (None, _) => AnswerMode::Group,
    })
}

/// Refuses the first of these settings that is given, since what they need is not.
fn refuse_given(settings: &[(Key, bool)], needed: Key) -> Result<(), ConfigError> {
    let given = settings.iter().find(|(_, is_given)| *is_given);
    given.map_or(Ok(()), |&(key, _)| Err(ConfigError::Needs(key, needed)))
}

fn server(
    settings: &Settings,
    mode: Mode,
    files: FileReader,
) -> Result<Option<ServerConfig>, ConfigError> {
    let Settings { repair_listen, ref nack_allow, rtx_payload_type, rtx_port, rtx_ssrc, .. } =
        *settings;
    let for_decoders = [
        (Key::Peers, settings.peers.is_some()),
        (Key::RepairAnswers, settings.repair_answers.is_some()),
    ];
    if settings.peers.is_none() {
        refuse_given(&[(Key::PeerRedundancy, settings.peer_redundancy.is_some())], Key::Peers)?;
    }
    let Some(listen) = repair_listen else {
        refuse_given(&[(Key::NackAllow, !nack_allow.is_empty())], Key::RepairListen)?;
        refuse_given(&for_decoders, Key::RepairListen)?;
        return Ok(None);
    };
    let key = key(settings, files)?;
    if key.is_none() {
        refuse_given(&for_decoders, Key::RepairKey)?;
    }
    if key.is_none() && nack_allow.is_empty() {
        return Err(ConfigError::NobodyToAnswer);
    }
    Ok(Some(ServerConfig {
        listen,
        key,
        secret: HmacKey::new(&random::<32>()?),
        offer: Offer {
            mode: answer_mode(settings, mode)?,
            redundancy: settings.peer_redundancy.unwrap_or(REDUNDANCY),
        },
        nack_allow: nack_allow.clone(),
        nack_ports: Vec::new(),
        rtx: RtxConfig { payload_type: rtx_payload_type, port: rtx_port, ssrc: rtx_ssrc },
        replies: true,
        registry: Arc::default(),
    }))
}

/// Leaves each channel at most one port for NACKs, and tells the server to listen on all of them.
/// Where channels have a list of ports in common, each takes the next.
pub fn assign_nack_ports(
    channels: &mut [Channel],
    repair: &mut RepairConfig,
) -> Result<(), ConfigError> {
    while let Some(first) = channels.iter().find(|channel| channel.profile.nack_ports.len() > 1) {
        let ports = first.profile.nack_ports.clone();
        let has_list = |channel: &&mut Channel| channel.profile.nack_ports == ports;
        let sharing: Vec<&mut Channel> = channels.iter_mut().filter(has_list).collect();
        if sharing.len() != ports.len() {
            return Err(ConfigError::NackPortCount { ports: ports.len(), flows: sharing.len() });
        }
        for (channel, &port) in sharing.into_iter().zip(&ports) {
            let profile = Profile { nack_ports: vec![port], ..Profile::clone(&channel.profile) };
            channel.profile = Arc::new(profile);
        }
    }
    let ports = channels.iter().flat_map(|channel| channel.profile.nack_ports.iter().copied());
    let ports: BTreeSet<u16> = ports.collect();
    match repair.server.as_mut().filter(|server| !server.nack_allow.is_empty()) {
        _ if ports.is_empty() => {}
        None => return Err(ConfigError::Needs(Key::NackPort, Key::NackAllow)),
        Some(server) if ports.contains(&server.listen.port()) => {
            return Err(ConfigError::NackPortIsTaken(server.listen.port()));
        }
        Some(server) => server.nack_ports = ports.into_iter().collect(),
    }
    Ok(())
}

fn client(settings: &Settings, files: FileReader) -> Result<Option<ClientConfig>, ConfigError> {
    let Some(server) = settings.repair_from else {
        refuse_given(&[(Key::PeerListen, settings.peer_listen.is_some())], Key::RepairFrom)?;
        return Ok(None);
    };
    if let Some(listen) = settings.peer_listen.filter(|&listen| !can_reach(listen, server)) {
        return Err(ConfigError::PeerCannotReach(listen, server));
    }
    let key = key(settings, files)?.ok_or(ConfigError::ClientNeedsKey)?;
    let upload = settings.peer_upload;
    let peer = settings.peer_listen.map(|listen| PeerConfig {
        listen,
        upload,
        is_coded: true,
        falls_back: true,
    });
    let secret = HmacKey::new(&random::<32>()?);
    Ok(Some(ClientConfig { server, key, secret, worker: 0, workers: 1, peer }))
}

/// Whether a socket that is bound to `listen` can send to `server`. One on `[::]` has IPv4 too.
fn can_reach(listen: SocketAddr, server: SocketAddr) -> bool {
    let has_family =
        listen.is_ipv4() == server.is_ipv4() || listen.is_ipv6() && listen.ip().is_unspecified();
    has_family && (!listen.ip().is_loopback() || server.ip().is_loopback())
}

/// Spaces and line ends around the key do not count, so it survives being pasted.
fn key(settings: &Settings, files: FileReader) -> Result<Option<HmacKey>, ConfigError> {
    let Some(path) = &settings.repair_key else { return Ok(None) };
    let bytes = files(path).map_err(|error| ConfigError::UnreadableKey(path.clone(), error))?;
    match bytes.strip_prefix(b"\xef\xbb\xbf").unwrap_or(&bytes).trim_ascii() {
        key if key.len() >= MIN_KEY => Ok(Some(HmacKey::new(key))),
        _ => Err(ConfigError::ShortKey(path.clone())),
    }
}

fn random<const N: usize>() -> Result<[u8; N], ConfigError> {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).map_err(ConfigError::NoRandomNumbers)?;
    Ok(bytes)
}
