//! Makes a stage's [`RepairConfig`] from the settings and the key file.

use std::{collections::BTreeSet, sync::Arc};

use super::{ConfigError, FileReader, Key, Settings};
use crate::{
    flow::{Channel, Profile},
    repair::{ClientConfig, HmacKey, RepairConfig, RtxConfig, ServerConfig},
    stats::Mode,
};

/// The shortest key, in bytes.
pub const MIN_KEY: usize = 16;

/// An encoder uses the server's settings, and a decoder the client's.
pub fn repair_config(
    settings: &Settings,
    mode: Mode,
    files: FileReader,
) -> Result<RepairConfig, ConfigError> {
    Ok(RepairConfig {
        server: if mode == Mode::Encode { server(settings, files)? } else { None },
        client: if mode == Mode::Decode { client(settings, files)? } else { None },
    })
}

fn server(settings: &Settings, files: FileReader) -> Result<Option<ServerConfig>, ConfigError> {
    let Settings { repair_listen, ref nack_allow, rtx_payload_type, rtx_port, rtx_ssrc, .. } =
        *settings;
    let Some(listen) = repair_listen else {
        let error = ConfigError::Needs(Key::NackAllow, Key::RepairListen);
        return if nack_allow.is_empty() { Ok(None) } else { Err(error) };
    };
    let key = key(settings, files)?;
    if key.is_none() && nack_allow.is_empty() {
        return Err(ConfigError::NobodyToAnswer);
    }
    Ok(Some(ServerConfig {
        listen,
        key,
        secret: HmacKey::new(&random::<32>()?),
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
    let Some(server) = settings.repair_from else { return Ok(None) };
    let key = key(settings, files)?.ok_or(ConfigError::ClientNeedsKey)?;
    Ok(Some(ClientConfig { server, key, session: u64::from_ne_bytes(random()?) }))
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
