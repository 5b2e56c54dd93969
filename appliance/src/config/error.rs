//! Why settings that are each valid do not make a box together.

use std::{
    fmt, io,
    net::{IpAddr, SocketAddr},
    path::PathBuf,
};

use super::{Key, repair::MIN_KEY};

#[derive(Debug)]
pub enum ConfigError {
    Needs(Key, Key),
    Excludes(Key, Key),
    /// The codec refuses the values of these settings.
    Codec(&'static [Key], fecwire_codec::Error),
    SameInterface,
    NeedsLivePorts,
    RelayNeedsOneAddress,
    RelayLoop(SocketAddr),
    /// The media on this port would have no port of its own for parity, for this reason.
    BadParityPort(u16, &'static str),
    NoParityPort,
    SchemeCannotBeEncoded,
    LayersNeedOwnScheme,
    LayersTooLarge(usize),
    LayersNeedOneGroup,
    LayerIsNotMulticast(IpAddr),
    LayerGroupIsShared(IpAddr),
    EpochTooShort,
    AdaptNeedsReports,
    AdaptNeedsPlainBlocks,
    AdaptRange(fecwire_codec::Error),
    NobodyToAnswer,
    NackPortCount {
        ports: usize,
        flows: usize,
    },
    NackPortIsTaken(u16),
    PeersNeedUnicast,
    PeerCannotReach(SocketAddr, SocketAddr),
    ClientNeedsKey,
    UnreadableKey(PathBuf, io::Error),
    ShortKey(PathBuf),
    NoRandomNumbers(getrandom::Error),
}

impl ConfigError {
    /// The error in words. `spell` is called for each setting that they mention, and gives its name
    /// as the user knows it: as a flag, or as a key.
    #[rustfmt::skip]
    pub fn message(&self, spell: &dyn Fn(&str) -> String) -> String {
        let name = |key: Key| spell(key.name());
        match self {
            Self::Needs(key, other) => format!("{} needs {}", name(*key), name(*other)),
            Self::Excludes(key, other) =>
                format!("{} cannot be used with {}", name(*key), name(*other)),
            Self::Codec(keys, error) => format!("{}: {error}",
                keys.iter().copied().map(name).collect::<Vec<String>>().join(", ")),
            Self::SameInterface => format!("{} and {} are the same interface: name two",
                name(Key::In), name(Key::Out)),
            Self::NeedsLivePorts => format!("{}, {}, {} and {} need live ports, not {}",
                name(Key::Http), name(Key::Socket), name(Key::RepairListen), name(Key::RepairFrom),
                name(Key::Read)),
            Self::RelayNeedsOneAddress => format!(
                "a relay listens on one address and port for each {}, such as 239.1.1.1:5000",
                spell("flow")),
            Self::RelayLoop(to) => format!(
                "what goes to {to} would come back to the relay: choose another {}", spell("to")),
            Self::BadParityPort(port, problem) => format!(
                "the parity port for port {port} is {problem}: choose another {}",
                name(Key::ParityPort)),
            Self::NoParityPort => format!("{} operator-rs needs {}: `fecwire inspect` finds it",
                name(Key::Scheme), name(Key::ParityPort)),
            Self::SchemeCannotBeEncoded =>
                format!("{} operator-rs can only be decoded", name(Key::Scheme)),
            Self::LayersNeedOwnScheme =>
                format!("{} needs {} fecwire", name(Key::Layers), name(Key::Scheme)),
            Self::LayersTooLarge(parity) => format!(
                "{} has {parity} packets: with {} they must come to at most 255",
                name(Key::Layers), name(Key::K)),
            Self::LayersNeedOneGroup =>
                format!("{} needs flows that are each one multicast group", name(Key::Layers)),
            Self::LayerIsNotMulticast(group) => format!(
                "a layer would go to {group}, which is no group: choose a smaller {}",
                name(Key::LayerStep)),
            Self::LayerGroupIsShared(group) => format!(
                "the group {group} is a layer of one flow and belongs to another: change {}",
                name(Key::LayerStep)),
            Self::EpochTooShort => format!("{} must be 1ms or more", name(Key::Epoch)),
            Self::AdaptNeedsReports => format!("{} follows the decoders' reports: add {} and {}",
                name(Key::Adapt), name(Key::RepairListen), name(Key::RepairKey)),
            Self::AdaptNeedsPlainBlocks => format!("{} goes with neither {} nor another {}",
                name(Key::Adapt), name(Key::Layers), name(Key::Scheme)),
            Self::AdaptRange(error) => format!("{} gives values of N: {error}", name(Key::Adapt)),
            Self::NobodyToAnswer => format!(
                "{} would answer nobody: add {} for decoders, or {} for set-top boxes",
                name(Key::RepairListen), name(Key::RepairKey), name(Key::NackAllow)),
            Self::NackPortCount { ports, flows } => format!(
                "{} has {ports} ports: give one for each flow, {flows} in all", name(Key::NackPort)),
            Self::NackPortIsTaken(port) => format!("{} has port {port} already: choose another {}",
                name(Key::RepairListen), name(Key::NackPort)),
            Self::PeersNeedUnicast => format!("{} answers by unicast: leave out {}",
                name(Key::Peers), name(Key::RepairAnswers)),
            Self::PeerCannotReach(listen, server) => format!(
                "a peer calls from its own address, and {listen} cannot reach {server}: give {} \
                 an address on the server's network, or [::]:{} for every address",
                name(Key::PeerListen), listen.port()),
            Self::ClientNeedsKey => format!("{} needs {}, with the server's key",
                name(Key::RepairFrom), name(Key::RepairKey)),
            Self::UnreadableKey(path, error) =>
                format!("{}: cannot read {}: {error}", name(Key::RepairKey), path.display()),
            Self::ShortKey(path) => format!(
                "{}: {} has under {MIN_KEY} bytes: make one with `head -c 32 /dev/urandom | base64`",
                name(Key::RepairKey), path.display()),
            Self::NoRandomNumbers(error) => format!("the kernel gives no random numbers: {error}"),
        }
    }
}

/// Names the settings as flags.
impl fmt::Display for ConfigError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message(&|name| format!("--{name}")))
    }
}

impl std::error::Error for ConfigError {}
