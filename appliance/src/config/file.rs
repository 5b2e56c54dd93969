//! Config files, version 1: TOML, with the flags' names as keys. Keys may be added, but none may
//! change its meaning or be removed.

use std::{collections::BTreeMap, path::Path};

use sha2::{Digest, Sha256};
use toml::de::{DeTable, DeValue};

use super::{
    BoxConfig, ConfigError, FileReader, PortConfig, Settings,
    flows::{self, ConfiguredFlow, FlowReader},
    keys::{KNOWN, KeyTable, Scope, normal},
    programme, read_file, repair_config,
    swarm::SwarmFile,
    text::{self, SourceFile},
};
use crate::stats::{printable, table};

/// Some keys, with their values as they were written.
pub type KeyTexts = BTreeMap<String, Vec<String>>;

pub struct ConfigFile {
    pub box_config: BoxConfig,
    /// The keys that a reload cannot change.
    pub fixed: KeyTexts,
    warnings: Vec<String>,
    /// A row for each flow in the output of `fecwire check`.
    rows: Vec<Vec<String>>,
}

impl ConfigFile {
    pub fn warn(&self) {
        self.warnings.iter().for_each(|warning| log::warn!("{warning}"));
    }
}

/// The keys at the top, and those of each flow with the offset of its table.
type ConfigTables = (KeyTable, Vec<(KeyTable, usize)>);

fn tables(source: &SourceFile) -> Result<ConfigTables, String> {
    let document = DeTable::parse(&source.text).map_err(|error| {
        let offset = error.span().map_or(0, |span| span.start);
        let line = source.text[source.text.floor_char_boundary(offset)..].split('\n').next();
        let is_typeset =
            line.is_some_and(|line| line.contains(['“', '”', '„', '‘', '’', '\u{a0}']));
        let advice = if is_typeset { ". Use plain quotes and spaces" } else { "" };
        source.error_at(offset, &format!("{}{advice}", error.message().replace('\n', ": ")))
    })?;
    let mut top = KeyTable::default();
    let mut flows = Vec::new();
    for (key, value) in document.get_ref() {
        let items =
            value.get_ref().as_array().map_or(std::slice::from_ref(value), |items| &items[..]);
        if normal(key.get_ref()) != "flow" || !items.iter().all(|item| item.get_ref().is_table()) {
            top.add((key, value), true, source)?;
            continue;
        }
        for item in items {
            let mut keys = KeyTable::default();
            let pairs = DeValue::as_table(item.get_ref()).into_iter().flatten();
            pairs.into_iter().try_for_each(|pair| keys.add(pair, false, source))?;
            flows.push((keys, item.span().start));
        }
    }
    flows.sort_by_key(|(_, offset)| *offset);
    Ok((top, flows))
}

/// The file's text, in the code page that it names.
fn source(path: &Path, files: FileReader) -> Result<SourceFile, String> {
    let name = path.display().to_string();
    let bytes = files(path).map_err(|error| format!("cannot read {name}: {error}"))?;
    let decode =
        |legacy| text::decode(&bytes, legacy).map_err(|message| format!("{name}: {message}"));
    let first = decode(None)?;
    let named = first
        .lines()
        .filter_map(|line| line.split_once('='))
        .find(|(key, _)| normal(key) == "encoding");
    let legacy = named.and_then(|(_, value)| text::encoding(value.split(['"', '\'']).nth(1)?).ok());
    Ok(SourceFile { text: decode(legacy)?, name })
}

fn read(path: &Path, files: FileReader, any_machine: bool) -> Result<ConfigFile, String> {
    let source = &source(path, files)?;
    let folder = path.parent().unwrap_or(Path::new(""));
    let (mut top, flows) = tables(source)?;
    top.resolve_paths(folder);
    // `check` does not read the repair key, since that file should exist only on the box.
    let key_files: FileReader = if any_machine { &|_| Ok(vec![1; 32]) } else { files };
    if top.text("mode").is_some_and(|mode| mode.eq_ignore_ascii_case("swarm")) {
        let SwarmFile { box_config, fixed, warnings, row } =
            SwarmFile::read(&top, &flows, source, (folder, key_files))?;
        return Ok(ConfigFile { box_config, fixed, warnings, rows: vec![row] });
    }
    let explain = |error: ConfigError| top.explain(&error, 0, source);
    let missing = |what: &str| format!("{}: it needs {what}", source.name);
    let mode = top
        .read("mode", source, flows::mode)?
        .ok_or_else(|| missing("mode = \"encode\" or mode = \"decode\""))?;
    let settings = &top.apply(Scope::Box, Settings::default());

    let mut reader = FlowReader::new(source, &top, settings, any_machine, (folder, files))?;
    let mut entries = reader.entries(flows)?;
    if entries.is_empty() {
        return Err(missing(
            "a [[flow]] with match = \"239.1.1.1:5000\", or playlist = \"channels.m3u\"",
        ));
    }
    programme::join(&mut entries, &top, source)?;
    let has_ports = ["in", "out", "read", "write"].iter().any(|&key| top.has(key));
    let ports = match entries.iter().find(|entry| entry.route.is_some() == has_ports) {
        Some(entry) if has_ports => {
            return Err(entry.error("`to` is for a relay, which has no `in` and `out`"));
        }
        Some(_) if entries.iter().all(|entry| entry.route.is_none()) => {
            return Err(missing("in = \"eth1\" and out = \"eth2\", or `to` for a relay"));
        }
        Some(entry) => return Err(entry.error("each flow of a relay needs `to`")),
        None if has_ports => {
            top.check_combinations().and_then(|()| PortConfig::inline(settings)).map_err(explain)?
        }
        None => PortConfig::relay(
            entries.iter().filter_map(|entry| entry.route.clone()).collect(),
            settings,
        ),
    };
    let (forward, back): (Vec<_>, Vec<_>) = entries.iter().partition(|entry| entry.mode == mode);
    if let Some(entry) =
        back.first().filter(|_| forward.is_empty() || !matches!(ports, PortConfig::Inline(_)))
    {
        return Err(entry.error("a flow with another `mode` goes from `out` to `in`, beside flows that go the usual way"));
    }
    let mut directions = Vec::new();
    for direction in [forward, back].into_iter().filter(|direction| !direction.is_empty()) {
        flows::check_collisions(&direction)?;
        let repair = repair_config(settings, direction[0].mode, key_files).map_err(explain)?;
        directions.push((direction.iter().map(|entry| entry.channel.clone()).collect(), repair));
    }

    let mut warnings = reader.into_warnings();
    for (key, value) in top.iter() {
        if let Some(unused) =
            KNOWN[key].mode.filter(|&mode| entries.iter().all(|entry| entry.mode != mode))
        {
            let warning = format!("`{key}` does nothing, since no flow's mode is {unused}");
            warnings.push(source.error_at(value.offset, &warning));
        }
    }
    let is_fixed = |key: &str| {
        key == "mode"
            || KNOWN[key].scope == Scope::Box && !["encoding", "flow", "rate-limit"].contains(&key)
    };
    let mut fixed = top.texts(is_fixed);
    if let Some((path, key)) = settings.repair_key.as_ref().zip(fixed.get_mut("repair-key")) {
        key.extend(
            key_files(path).map(|bytes| format!("{:?}", Sha256::digest(bytes.trim_ascii()))),
        );
    }
    let rows = entries.iter().map(ConfiguredFlow::row).collect();
    let box_config = BoxConfig::new(directions, ports, settings).map_err(explain)?;
    // A reload can move a port to another flow, but it opens and closes no repair socket.
    let servers = box_config.directions.iter().filter_map(|stage| stage.repair.server.as_ref());
    let nack_ports = servers.flat_map(|server| &server.nack_ports).map(u16::to_string);
    fixed.insert("nack-port".into(), nack_ports.collect());
    Ok(ConfigFile { box_config, fixed, warnings, rows })
}

pub fn load(path: &Path, files: FileReader) -> Result<ConfigFile, String> {
    read(path, files, false)
}

/// Checks a file, and describes the box that it makes. This looks at no port, CPU or repair key, so
/// it works on any machine.
pub fn check(path: &Path) -> Result<String, String> {
    let config = read(path, &read_file, true)?;
    config.warn();
    let BoxConfig { directions, ports, .. } = &config.box_config;
    let count = config.rows.len();
    let mode = directions[0].mode();
    let back = directions
        .get(1)
        .map_or(String::new(), |direction| format!(", and {} back", direction.mode()));
    let place = match ports {
        PortConfig::Inline(options) => {
            printable(&format!("from {} to {}{back}", options.from, options.to))
        }
        PortConfig::Capture { .. } => "on a capture".into(),
        PortConfig::Relay(_) => "as a relay".into(),
        PortConfig::Pipe(_) => "from a pipe".into(),
    };
    let plural = if count == 1 { "" } else { "s" };
    Ok(format!("{}OK: {mode} {place}, {count} flow{plural}\n", table(&config.rows)))
}
