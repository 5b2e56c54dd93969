//! A config's flows: its `[[flow]]` tables and playlists, each with the keys that apply to it.

use std::{collections::HashMap, path::Path, rc::Rc, sync::Arc};

use super::{
    FileReader, KeyTexts, box_config as setup,
    flow_flags::{Decoding, Encoding, Setting, Shared},
    keys::{KNOWN, KeyTable, Scope, WrittenValue},
    playlist,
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

pub struct ConfiguredFlow {
    pub mode: Mode,
    pub channel: Channel,
    pub route: Option<RelayRoute>,
    /// Its own keys, over those of the box.
    pub keys: Rc<KeyTable>,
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
        vec![
            self.channel.name.as_deref().map_or("-".into(), printable),
            flow,
            self.mode.to_string(),
        ]
    }
}

pub fn mode(text: &str) -> Result<Mode, String> {
    let found = [Mode::Encode, Mode::Decode]
        .into_iter()
        .find(|mode| mode.to_string().eq_ignore_ascii_case(text));
    found.ok_or_else(|| "choose from encode, decode".into())
}

pub struct FlowReader<'a> {
    source: Rc<SourceFile>,
    top: &'a KeyTable,
    setting: Setting,
    files: (&'a Path, FileReader<'a>),
    legacy: Option<&'static encoding_rs::Encoding>,
    /// By mode and flags: working one out can take a while.
    profiles: HashMap<(Mode, KeyTexts), Arc<Profile>>,
    pub warnings: Vec<String>,
}

impl<'a> FlowReader<'a> {
    pub fn new(
        source: &SourceFile,
        top: &'a KeyTable,
        setting: Setting,
        files: (&'a Path, FileReader<'a>),
    ) -> Result<Self, String> {
        let (legacy, source) =
            (top.read("encoding", source, text::encoding)?, Rc::new(source.clone()));
        Ok(Self {
            source,
            top,
            setting,
            files,
            legacy,
            profiles: HashMap::new(),
            warnings: Vec::new(),
        })
    }

    /// A `[[flow]]` takes the place of a playlist's entry for the same flow, and keeps its name.
    pub fn entries(
        &mut self,
        mut tables: Vec<(KeyTable, usize)>,
    ) -> Result<Vec<ConfiguredFlow>, String> {
        for (key, own) in [("flow", "match"), ("playlist", "playlist")] {
            let table = |value: &WrittenValue| {
                (KeyTable([(own.into(), value.clone())].into()), value.offset)
            };
            tables.extend(self.top.0.get(key).map(table));
        }
        tables.sort_by_key(|(keys, _)| keys.0.contains_key("playlist"));
        let (mut entries, mut places) = (Vec::<ConfiguredFlow>::new(), HashMap::new());
        for (own, offset) in tables {
            for entry in self.table(&own, offset)? {
                let selector =
                    entry.route.as_ref().map_or(&entry.channel.selector, |route| &route.flow);
                match *places.entry((entry.mode, selector.clone())).or_insert(entries.len()) {
                    MAX_FLOWS => {
                        return Err(
                            entry.error(&format!("there are over {MAX_FLOWS} flows: use a prefix"))
                        );
                    }
                    place if place == entries.len() => entries.push(entry),
                    place if own.0.contains_key("playlist") => {
                        let name = &mut entries[place].channel.name;
                        *name = name.take().or(entry.channel.name);
                    }
                    place => {
                        return Err(entry.error(&format!(
                            "this is the same flow as {}: keep one",
                            entries[place].title()
                        )));
                    }
                }
            }
        }
        Ok(entries)
    }

    fn table(&mut self, own: &KeyTable, offset: usize) -> Result<Vec<ConfiguredFlow>, String> {
        let source = self.source.clone();
        let inherited = self
            .top
            .0
            .iter()
            .filter(|(key, _)| KNOWN[*key].scope == Scope::Flow && *key != "playlist");
        let keys = Rc::new(KeyTable(
            inherited.chain(&own.0).map(|(key, value)| (key.clone(), value.clone())).collect(),
        ));
        let mode = keys.read("mode", &source, mode)?.unwrap_or(Mode::Encode);
        if let Some((key, value)) =
            own.0.iter().find(|(key, _)| KNOWN[*key].mode.is_some_and(|own| own != mode))
        {
            self.warnings.push(source.error_at(
                value.offset,
                &format!("`{key}` does nothing, since this flow's mode is {mode}"),
            ));
        }
        let profile =
            self.profile(mode, &keys).map_err(|message| keys.blame(&message, offset, &source))?;
        let to = keys.read("to", &source, values::destination)?;
        let entry = |name: Option<String>,
                     selector: FlowSelector,
                     source: &Rc<SourceFile>,
                     offset: usize| {
            let name = name
                .filter(|name| !name.is_empty())
                .map(|name| name.chars().take(MAX_NAME).collect::<String>().into());
            let mut channel = Channel { name, selector, profile: profile.clone() };
            let route = to.map(|to| setup::route(&mut channel, to)).transpose();
            let route = route.and_then(|route| setup::check(&channel).map(|()| route));
            let route =
                route.map_err(|message| KeyTable::default().blame(&message, offset, source))?;
            Ok(ConfiguredFlow {
                mode,
                channel,
                route,
                keys: keys.clone(),
                source: source.clone(),
                offset,
            })
        };
        match (own.0.get("match"), own.0.get("playlist")) {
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
                    let (file, items) = (Rc::new(list.source), list.items.into_iter());
                    entries.extend(
                        items
                            .map(|item| entry(item.name, item.selector, &file, item.offset))
                            .collect::<Result<Vec<ConfiguredFlow>, String>>()?,
                    );
                }
                Ok(entries)
            }
            _ => Err(source.error_at(
                offset,
                "a flow needs either match = \"239.1.1.1:5000\" or playlist = \"channels.m3u\"",
            )),
        }
    }

    fn profile(&mut self, mode: Mode, keys: &KeyTable) -> Result<Arc<Profile>, String> {
        let flags = keys.0.iter().filter(|(key, _)| KNOWN[*key].is_flag());
        let name = (mode, flags.map(|(key, value)| (key.clone(), value.texts.clone())).collect());
        if let Some(profile) = self.profiles.get(&name) {
            return Ok(profile.clone());
        }
        let shared: Shared = keys.flags()?;
        let profile = match mode {
            Mode::Encode => keys.flags::<Encoding>()?.profile(&shared, self.setting),
            _ => keys.flags::<Decoding>()?.profile(&shared, self.setting),
        };
        Ok(self.profiles.entry(name).or_insert(Arc::new(profile?)).clone())
    }
}

/// Refuses parity that would go to a port which carries media.
pub fn check_collisions(entries: &[&ConfiguredFlow]) -> Result<(), String> {
    let mut by_address: HashMap<Option<Address>, Vec<&ConfiguredFlow>> = HashMap::new();
    entries.iter().for_each(|entry| {
        by_address.entry(entry.channel.selector.address()).or_default().push(entry)
    });
    for entry in entries {
        let Channel { selector, profile, .. } = &entry.channel;
        let near = [selector.address(), None]
            .map(|address| by_address.get(&address).map_or(&[][..], |near| near));
        for other in
            if selector.address().is_some() { near } else { [entries, &[]] }.into_iter().flatten()
        {
            if let Some(port) = profile
                .parity_ports()
                .find_map(|parity| selector.collision(parity, &other.channel.selector))
            {
                let (own, other) = (entry.title(), other.title());
                return Err(entry.error(&format!("the parity of {own} would go to port {port}, and collide with the media of {other}: choose another `parity-port`")));
            }
        }
    }
    Ok(())
}
