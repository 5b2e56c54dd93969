//! A config's flows: its `[[flow]]` tables and playlists, each with the keys that apply to it.

use std::{
    collections::{HashMap, hash_map::Entry},
    path::Path,
    rc::Rc,
    sync::Arc,
};

use super::{
    ConfigError, FileReader, KeyTexts, Settings, check_channel,
    keys::{KNOWN, KeyTable, Scope, WrittenValue},
    playlist, profile, relay_route,
    text::{self, SourceFile},
    values,
};
use crate::{
    driver::udp::RelayRoute,
    flow::{Channel, FlowSelector, Profile},
    frame::Address,
    stats::{Mode, printable},
};

const MAX_FLOWS: usize = 1 << 16;
const MAX_NAME: usize = 200;
const KERNELS: [&str; 6] = ["gfni-avx512", "gfni-avx2", "avx2", "ssse3", "neon", "portable"];

pub struct ConfiguredFlow {
    pub mode: Mode,
    pub channel: Channel,
    pub route: Option<RelayRoute>,
    /// Its own keys, and those that it inherits from the top of the file.
    pub keys: Rc<KeyTable>,
    pub settings: Rc<Settings>,
    /// The file that names it, and where.
    source: Rc<SourceFile>,
    offset: usize,
}

impl ConfiguredFlow {
    pub fn error(&self, message: &str) -> String {
        self.source.error_at(self.offset, message)
    }

    fn title(&self) -> String {
        self.channel.name.as_deref().map_or_else(|| self.channel.selector.to_string(), printable)
    }

    /// Its line in `fecwire check`.
    pub fn row(&self) -> Vec<String> {
        let flow = self.route.as_ref().map_or_else(
            || self.channel.selector.to_string(),
            |route| format!("{} to {}", route.flow, route.to),
        );
        let name = self.channel.name.as_deref().map_or("-".into(), printable);
        vec![name, flow, self.mode.to_string()]
    }
}

pub fn mode(text: &str) -> Result<Mode, String> {
    let found = [Mode::Encode, Mode::Decode]
        .into_iter()
        .find(|mode| mode.to_string().eq_ignore_ascii_case(text));
    found.ok_or_else(|| "choose from encode, decode, or at the top of the file swarm".into())
}

pub struct FlowReader<'a> {
    source: Rc<SourceFile>,
    top: &'a KeyTable,
    /// The settings of the box, with the defaults for those of a flow.
    settings: &'a Settings,
    /// Whether to accept kernels that this CPU lacks, because the file may be for another machine.
    any_machine: bool,
    files: (&'a Path, FileReader<'a>),
    legacy: Option<&'static encoding_rs::Encoding>,
    /// The profiles made so far, by mode and settings. Making one with layers is slow.
    profiles: HashMap<(Mode, KeyTexts), Arc<Profile>>,
    warnings: Vec<String>,
}

impl<'a> FlowReader<'a> {
    pub fn new(
        source: &SourceFile,
        top: &'a KeyTable,
        settings: &'a Settings,
        any_machine: bool,
        files: (&'a Path, FileReader<'a>),
    ) -> Result<Self, String> {
        let legacy = top.read("encoding", source, text::encoding)?;
        let source = Rc::new(source.clone());
        Ok(Self {
            source,
            top,
            settings,
            any_machine,
            files,
            legacy,
            profiles: HashMap::new(),
            warnings: Vec::new(),
        })
    }

    pub fn into_warnings(self) -> Vec<String> {
        self.warnings
    }

    /// A `[[flow]]` takes the place of a playlist's entry for the same flow, and keeps its name.
    pub fn entries(
        &mut self,
        mut tables: Vec<(KeyTable, usize)>,
    ) -> Result<Vec<ConfiguredFlow>, String> {
        for (key, own) in [("flow", "match"), ("playlist", "playlist")] {
            let table = |value: &WrittenValue| (KeyTable::single(own, value.clone()), value.offset);
            tables.extend(self.top.get(key).map(table));
        }
        tables.sort_by_key(|(keys, _)| keys.has("playlist"));
        let mut entries = Vec::<ConfiguredFlow>::new();
        let mut places = HashMap::new();
        for (own, offset) in tables {
            for entry in self.table(&own, offset)? {
                let selector =
                    entry.route.as_ref().map_or(&entry.channel.selector, |route| &route.flow);
                match *places.entry((entry.mode, selector.clone())).or_insert(entries.len()) {
                    MAX_FLOWS => {
                        let message = format!("there are over {MAX_FLOWS} flows: use a prefix");
                        return Err(entry.error(&message));
                    }
                    place if place == entries.len() => entries.push(entry),
                    place if own.has("playlist") => {
                        let name = &mut entries[place].channel.name;
                        *name = name.take().or(entry.channel.name);
                    }
                    place => {
                        let title = entries[place].title();
                        let message = format!("this is the same flow as {title}: keep one");
                        return Err(entry.error(&message));
                    }
                }
            }
        }
        Ok(entries)
    }

    fn table(&mut self, own: &KeyTable, offset: usize) -> Result<Vec<ConfiguredFlow>, String> {
        let source = self.source.clone();
        let keys = Rc::new(own.inheriting(self.top));
        let mode = keys.read("mode", &source, mode)?.unwrap_or(Mode::Encode);
        if let Some((key, value)) =
            own.iter().find(|(key, _)| KNOWN[*key].mode.is_some_and(|own| own != mode))
        {
            let warning = format!("`{key}` does nothing, since this flow's mode is {mode}");
            self.warnings.push(source.error_at(value.offset, &warning));
        }
        let mut settings = keys.apply(Scope::Flow, self.settings.clone());
        settings
            .kernel
            .take_if(|name| self.any_machine && KERNELS.contains(&&*name.to_ascii_lowercase()));
        let settings = Rc::new(settings);
        let profile = self
            .profile(mode, &keys, &settings)
            .map_err(|error| keys.explain(&error, offset, &source))?;
        let to = keys.read("to", &source, values::destination)?;
        let entry = |name: Option<String>,
                     selector: FlowSelector,
                     source: &Rc<SourceFile>,
                     offset: usize| {
            let name = name
                .filter(|name| !name.is_empty())
                .map(|name| name.chars().take(MAX_NAME).collect::<String>().into());
            let mut channel = Channel { name, selector, profile: profile.clone() };
            let route = to.map(|to| relay_route(&mut channel, to)).transpose();
            let route = route.and_then(|route| check_channel(&channel).map(|()| route));
            let route =
                route.map_err(|error| KeyTable::default().explain(&error, offset, source))?;
            let keys = keys.clone();
            let settings = settings.clone();
            let source = source.clone();
            Ok(ConfiguredFlow { mode, channel, route, keys, settings, source, offset })
        };
        match (own.get("match"), own.get("playlist")) {
            (Some(WrittenValue { texts, offset }), None) => {
                let selector = |text: &String| {
                    text.parse().map_err(|message: String| source.error_at(*offset, &message))
                };
                texts
                    .iter()
                    .map(|text| entry(keys.text("name"), selector(text)?, &source, *offset))
                    .collect()
            }
            (None, Some(WrittenValue { texts, offset })) => {
                let mut entries = Vec::new();
                for path in texts.iter().map(|text| self.files.0.join(text.trim())) {
                    let bytes = self.files.1(&path).map_err(|error| {
                        source
                            .error_at(*offset, &format!("cannot read {}: {error}", path.display()))
                    })?;
                    let list = playlist::parse(path.display().to_string(), &bytes, self.legacy)?;
                    if list.skipped > 0 {
                        self.warnings.push(format!(
                            "{}: {} of its entries are not UDP, and are left out",
                            path.display(),
                            list.skipped
                        ));
                    }
                    let file = Rc::new(list.source);
                    for item in list.items {
                        entries.push(entry(item.name, item.selector, &file, item.offset)?);
                    }
                }
                Ok(entries)
            }
            _ => Err(source.error_at(
                offset,
                "a flow needs either match = \"239.1.1.1:5000\" or playlist = \"channels.m3u\"",
            )),
        }
    }

    fn profile(
        &mut self,
        mode: Mode,
        keys: &KeyTable,
        settings: &Settings,
    ) -> Result<Arc<Profile>, ConfigError> {
        Ok(match self.profiles.entry((mode, keys.texts(|key| KNOWN[key].setting.is_some()))) {
            Entry::Occupied(known) => known.get().clone(),
            Entry::Vacant(place) => place.insert(Arc::new(profile(settings, mode)?)).clone(),
        })
    }
}

/// Refuses parity that would go to a port which carries media.
pub fn check_collisions(entries: &[&ConfiguredFlow]) -> Result<(), String> {
    let mut by_address: HashMap<Option<Address>, Vec<&ConfiguredFlow>> = HashMap::new();
    for entry in entries {
        by_address.entry(entry.channel.selector.address()).or_default().push(entry);
    }
    for entry in entries {
        let Channel { selector, profile, .. } = &entry.channel;
        let near = [selector.address(), None]
            .map(|address| by_address.get(&address).map_or(&[][..], |near| near));
        let near = if selector.address().is_some() { near } else { [entries, &[]] };
        for other in near.into_iter().flatten() {
            let collision = |parity| selector.collision(parity, &other.channel.selector);
            if let Some(port) = profile.parity_ports().find_map(collision) {
                let [own, other] = [entry, other].map(|entry| entry.title());
                return Err(entry.error(&format!(
                    "the parity of {own} would go to port {port}, and collide with the media of \
                     {other}: choose another `parity-port`"
                )));
            }
        }
    }
    Ok(())
}
