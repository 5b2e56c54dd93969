//! Makes the [`BoxConfig`] of a node in a swarm, from flags or from a config file.

use std::{
    cell::Cell,
    fmt,
    net::{Ipv4Addr, SocketAddr},
    path::{Path, PathBuf},
    str::FromStr,
    time::Duration,
};

use super::{
    BoxConfig, ConfigError, Destination, FileReader, Key, KeyTexts, PortConfig, Settings,
    keys::{KeyTable, Scope},
    repair_config,
    text::SourceFile,
    values,
};
use crate::{
    MILLISECOND, Nanos,
    driver::udp::{PipeOptions, RelayRoute},
    flow::{FlowSelector, Job},
    stage::{StageConfig, SwarmStageConfig},
    stats::{Mode, printable},
    swarm::SwarmConfig,
};

/// The settings that a node has a use for.
pub const SWARM_KEYS: [Key; 13] = [
    Key::PeerListen,
    Key::Join,
    Key::RepairKey,
    Key::Latency,
    Key::PullTimeout,
    Key::RepairBudget,
    Key::Interface,
    Key::Ttl,
    Key::Memory,
    Key::Report,
    Key::Http,
    Key::Socket,
    Key::TsChecks,
];

/// Where a node's stream comes from.
#[derive(Debug, Clone)]
pub enum SwarmSource {
    Udp(FlowSelector),
    /// A pipe, a file or a device. `-` is standard input.
    Path(PathBuf),
}

impl FromStr for SwarmSource {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        // What has a colon is taken for an address, so that a mistake in one is explained as such.
        let is_path = text.starts_with(['/', '.']) || !text.is_empty() && !text.contains(':');
        match text.parse() {
            Ok(selector) => Ok(Self::Udp(selector)),
            Err(_) if is_path => Ok(Self::Path(text.into())),
            Err(message) => Err(message),
        }
    }
}

impl fmt::Display for SwarmSource {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Udp(selector) => selector.fmt(f),
            Self::Path(path) => f.write_str(&crate::os::files::name(path)),
        }
    }
}

/// The defaults of a node. Two of them differ from those of a box.
pub fn swarm_defaults() -> Settings {
    let latency = Duration::from_nanos(SwarmConfig::LATENCY);
    Settings { latency, repair_budget: SwarmConfig::BUDGET, ..Settings::default() }
}

/// Whether what is sent to `to` comes to a socket on `listen`.
fn reaches(to: SocketAddr, listen: SocketAddr) -> bool {
    let is_local = to.ip().is_loopback() || to.ip().is_unspecified();
    to == listen || to.port() == listen.port() && is_local && listen.ip().is_unspecified()
}

/// An error names each setting as `spell` does.
pub fn swarm_config(
    source: &SwarmSource,
    (address, port): Destination,
    settings: &Settings,
    files: FileReader,
    spell: &dyn Fn(&str) -> String,
) -> Result<BoxConfig, String> {
    let name = |key: Key| spell(key.name());
    let explain = |error: ConfigError| error.message(spell);
    let needs = |key: Key| format!("a node in a swarm needs {}", name(key));
    let peer_listen = settings.peer_listen.ok_or_else(|| needs(Key::PeerListen))?;
    if settings.repair_key.is_none() {
        return Err(needs(Key::RepairKey));
    } else if settings.pull_timeout < MILLISECOND {
        return Err(format!("{} must be 1ms or more", name(Key::PullTimeout)));
    } else if peer_listen.ip().is_multicast() {
        return Err(format!("{} must be an address of this machine", name(Key::PeerListen)));
    }
    let is_unreachable = |peer: &&SocketAddr| {
        let ip = peer.ip();
        ip.is_multicast()
            || ip.is_unspecified()
            || peer.port() == 0
            || ip.is_ipv4() != peer_listen.is_ipv4()
    };
    if let Some(peer) = settings.join.iter().find(is_unreachable) {
        let [listen, join] = [Key::PeerListen, Key::Join].map(name);
        return Err(format!(
            "{join} {peer}: give one node's address, of the same IP version as {listen}"
        ));
    }
    let listen = match source {
        SwarmSource::Udp(flow) => {
            Some(flow.socket().ok_or_else(|| explain(ConfigError::RelayNeedsOneAddress))?)
        }
        SwarmSource::Path(_) => None,
    };
    let port = port.or(listen.map(|listen| listen.port()));
    let to =
        SocketAddr::new(address, port.ok_or_else(|| format!("add a port to {}", spell("to")))?);
    if listen.into_iter().chain([peer_listen]).any(|listen| reaches(to, listen)) {
        return Err(explain(ConfigError::RelayLoop(to)));
    }

    // The node's peers use the socket that an encoder's requesters would.
    let serving =
        Settings { repair_listen: Some(peer_listen), nack_allow: Vec::new(), ..settings.clone() };
    let repair = repair_config(&serving, Mode::Encode, files).map_err(explain)?;
    let server = repair.server.as_ref().ok_or_else(|| needs(Key::PeerListen))?;
    let key = server.key.clone().ok_or_else(|| needs(Key::RepairKey))?;
    let latency = settings.latency.as_nanos() as Nanos;
    let node = SwarmConfig {
        latency,
        pull_timeout: settings.pull_timeout,
        budget: settings.repair_budget,
        memory: settings.memory.unwrap_or(StageConfig::MEMORY),
        join: settings.join.clone(),
        ..SwarmConfig::new(key, server.secret.sign(&[b"swarm"]))
    };
    let swarm = SwarmStageConfig {
        node,
        name: source.to_string().into(),
        listen: listen.unwrap_or((Ipv4Addr::UNSPECIFIED, 0).into()),
        to,
        ts_checks: settings.ts_checks.unwrap_or(settings.http.is_some()),
    };
    let Settings { ref interface, ttl, ref report, http, ref socket, .. } = *settings;
    let ports = match source.clone() {
        SwarmSource::Udp(flow) => {
            PortConfig::relay(vec![RelayRoute { flow, listen: swarm.listen, to }], settings)
        }
        SwarmSource::Path(path) => {
            PortConfig::Pipe(PipeOptions { path, to, latency, interface: interface.clone(), ttl })
        }
    };
    let stage = StageConfig::new(Job::Swarm, &[FlowSelector::from(to)]);
    let directions = vec![StageConfig { repair, swarm: Some(swarm), ..stage }];
    Ok(BoxConfig { directions, ports, report: report.clone(), http, socket: socket.clone() })
}

/// A config file whose mode is `swarm`.
pub struct SwarmFile {
    pub box_config: BoxConfig,
    /// All its keys, since a reload can change none.
    pub fixed: KeyTexts,
    pub warnings: Vec<String>,
    /// Its line in `fecwire check`.
    pub row: Vec<String>,
}

impl SwarmFile {
    /// The flow is given by `flow` at the top, or by `match` in one `[[flow]]`.
    pub fn read(
        top: &KeyTable,
        tables: &[(KeyTable, usize)],
        source: &SourceFile,
        (folder, files): (&Path, FileReader),
    ) -> Result<Self, String> {
        let missing = |what: &str| format!("{}: a node in a swarm needs {what}", source.name);
        let (keys, flow_key) = match tables {
            [] => (top.clone(), "flow"),
            [(own, _)] if !top.has("flow") => (own.inheriting(top), "match"),
            [.., (_, offset)] => {
                let advice = "a node in a swarm has one flow: run a node for each";
                return Err(source.error_at(*offset, advice));
            }
        };
        let flow = keys.read(flow_key, source, SwarmSource::from_str)?;
        let flow = match flow.ok_or_else(|| missing("flow = \"239.1.1.1:5000\""))? {
            SwarmSource::Path(path) if path.as_os_str() != "-" => {
                SwarmSource::Path(folder.join(path))
            }
            flow => flow,
        };
        let to = keys.read("to", source, values::destination)?;
        let to = to.ok_or_else(|| missing("to = \"127.0.0.1:1234\""))?;
        let settings = keys.apply(Scope::Flow, top.apply(Scope::Box, swarm_defaults()));

        let place = Cell::new(None);
        let spell = |key: &str| {
            place.set(place.get().max(keys.get(key).or(top.get(key)).map(|value| value.offset)));
            format!("`{key}`")
        };
        let mut box_config =
            swarm_config(&flow, to, &settings, files, &spell).map_err(|message| {
                place.get().map_or(format!("{}: {message}", source.name), |at| {
                    source.error_at(at, &message)
                })
            })?;
        let name = keys.text("name").filter(|name| !name.is_empty());
        let mut route = String::new();
        if let Some(swarm) = &mut box_config.directions[0].swarm {
            route = printable(&format!("{flow} to {}", swarm.to));
            swarm.name = name.as_deref().unwrap_or(&swarm.name).into();
        }
        let is_used = |key: &str| {
            ["mode", "flow", "match", "name", "to", "encoding"].contains(&key)
                || SWARM_KEYS.iter().any(|used| used.name() == key)
        };
        let all = || top.iter().chain(tables.iter().flat_map(|(own, _)| own.iter()));
        let warnings = all().filter(|(key, _)| !is_used(key)).map(|(key, value)| {
            source.error_at(value.offset, &format!("`{key}` does nothing, since the mode is swarm"))
        });
        Ok(Self {
            box_config,
            fixed: all().map(|(key, value)| (key.into(), value.texts.clone())).collect(),
            warnings: warnings.collect(),
            row: vec![
                name.as_deref().map_or("-".into(), printable),
                route,
                Mode::Swarm.to_string(),
            ],
        })
    }
}
