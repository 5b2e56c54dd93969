//! The keys of a config file: which there are, where each may stand, and reading them into
//! [`Settings`].

use std::{cell::Cell, collections::BTreeMap, path::Path, sync::LazyLock};

use toml::{
    Spanned,
    de::{DeString, DeValue},
};

use super::{
    ConfigError, KEYS, Key, KeyGroup, KeyTexts, Settings, ValueSyntax,
    text::{NAME_THE_ENCODING, SourceFile, UNREADABLE},
    values::switch,
};
use crate::stats::Mode;

#[derive(Debug, Clone)]
pub struct WrittenValue {
    /// The value's text, or the text of each item if it is an array.
    pub texts: Vec<String>,
    pub offset: usize,
}

/// The keys of one table.
#[derive(Debug, Clone, Default)]
pub struct KeyTable(BTreeMap<String, WrittenValue>);

/// What a key applies to, and so where in the file it may stand.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Scope {
    /// The whole box, so only at the top.
    Box,
    /// One flow, or at the top all flows.
    Flow,
    /// One flow, and never at the top.
    Entry,
}

pub struct KeyUse {
    pub scope: Scope,
    /// If only one mode has a use for the key, that mode.
    pub mode: Option<Mode>,
    /// `None` for the keys that only config files have.
    pub setting: Option<Key>,
}

pub static KNOWN: LazyLock<BTreeMap<String, KeyUse>> = LazyLock::new(|| {
    let settings = KEYS.iter().map(|spec| {
        let (scope, mode) = match spec.group {
            KeyGroup::Client => (Scope::Box, Some(Mode::Decode)),
            KeyGroup::Swarm => (Scope::Box, Some(Mode::Swarm)),
            KeyGroup::Flow => (Scope::Flow, None),
            KeyGroup::Encoder => (Scope::Flow, Some(Mode::Encode)),
            KeyGroup::Decoder => (Scope::Flow, Some(Mode::Decode)),
            _ => (Scope::Box, None),
        };
        (spec.name.clone(), KeyUse { scope, mode, setting: Some(spec.key) })
    });
    let own = [
        (&["encoding", "flow", "rate-limit"][..], Scope::Box),
        (&["mode", "playlist", "to"], Scope::Flow),
        (&["match", "name", "needs", "rate", "worth"], Scope::Entry),
    ];
    let own = own.into_iter().flat_map(|(names, scope)| {
        names.iter().map(move |&name| (name.into(), KeyUse { scope, mode: None, setting: None }))
    });
    settings.chain(own).collect()
});

/// Reads a value into its setting. An empty array leaves a setting that takes a value as it is.
fn set(settings: &mut Settings, key: Key, texts: &[String]) -> Result<(), String> {
    if texts.is_empty() && !matches!(key.spec().syntax, ValueSyntax::Switch) {
        return Ok(());
    }
    (key.spec().set)(settings, texts.join(",").trim().as_ref())
}

pub fn normal(key: &str) -> String {
    key.trim().trim_start_matches('-').to_lowercase().replace(['_', ' '], "-")
}

/// The message for an unknown name, which suggests the nearest of the known `names`.
pub fn unknown<'a>(what: &str, name: &str, names: impl Iterator<Item = &'a str>) -> String {
    let short: String = name.chars().take(40).collect();
    let likeness = |known: &str| {
        strsim::normalized_damerau_levenshtein(&short, known) + strsim::jaro_winkler(&short, known)
    };
    match names.max_by(|a, b| likeness(a).total_cmp(&likeness(b))) {
        Some(nearest) => format!("there is no {what} `{short}`: the nearest is `{nearest}`"),
        None => format!("there is no {what} `{short}`"),
    }
}

fn texts(value: &Spanned<DeValue>, source: &SourceFile) -> Result<Vec<String>, String> {
    Ok(match value.get_ref() {
        DeValue::String(text) if text.contains(UNREADABLE) => {
            return Err(format!("this value {NAME_THE_ENCODING}"));
        }
        DeValue::String(text) => vec![text.to_string()],
        DeValue::Array(items) => {
            items.iter().map(|item| texts(item, source)).collect::<Result<Vec<_>, _>>()?.concat()
        }
        DeValue::Table(_) => return Err("give a value, not a table".into()),
        // A number is taken as it was written, which keeps the sign of an offset such as +6.
        _ => vec![source.text[value.span()].replace('_', "")],
    })
}

impl KeyTable {
    /// Takes one key of a table, and checks its value as far as that can be done alone.
    pub fn add(
        &mut self,
        (key, value): (&Spanned<DeString>, &Spanned<DeValue>),
        at_top: bool,
        source: &SourceFile,
    ) -> Result<(), String> {
        let name = normal(key.get_ref());
        let offset = key.span().start;
        let error = |message: &str| source.error_at(offset, message);
        let known = KNOWN
            .get(&name)
            .ok_or_else(|| error(&unknown("key", &name, KNOWN.keys().map(String::as_str))))?;
        let misplaced = match (known.scope, at_top) {
            (Scope::Box, false) => Some("the whole box: move it above the first [[flow]]"),
            (Scope::Entry, true) => Some("one flow: put it under a line that says [[flow]]"),
            _ => None,
        };
        if let Some(advice) = misplaced {
            return Err(error(&format!("`{name}` is for {advice}")));
        }
        let wrong = |message: String| error(&format!("`{name}`: {message}"));
        let value = WrittenValue { texts: texts(value, source).map_err(wrong)?, offset };
        if let Some(key) = known.setting {
            set(&mut Settings::default(), key, &value.texts).map_err(wrong)?;
        }
        match self.0.insert(name.clone(), value) {
            Some(other) => {
                Err(source.error_at(other.offset.max(offset), &format!("`{name}` is given twice")))
            }
            None => Ok(()),
        }
    }

    /// A table with one key.
    pub fn single(key: &str, value: WrittenValue) -> Self {
        Self([(key.into(), value)].into())
    }

    /// The keys of a flow: its own, and those that it inherits from the top of the file.
    pub fn inheriting(&self, top: &Self) -> Self {
        let inherits = |key: &str| KNOWN[key].scope == Scope::Flow && key != "playlist";
        let all = top.0.iter().filter(|(key, _)| inherits(key)).chain(&self.0);
        Self(all.map(|(key, value)| (key.clone(), value.clone())).collect())
    }

    /// Makes the paths among the values relative to `folder`. `-` and `@name` are not paths.
    pub fn resolve_paths(&mut self, folder: &Path) {
        let is_path = |key: Key| matches!(key.spec().syntax, ValueSyntax::Path(_));
        let values = self.0.iter_mut().filter(|(key, _)| KNOWN[*key].setting.is_some_and(is_path));
        for text in values.flat_map(|(_, value)| &mut value.texts) {
            if text != "-" && !text.starts_with('@') {
                *text = folder.join(&*text).display().to_string();
            }
        }
    }

    pub fn get(&self, key: &str) -> Option<&WrittenValue> {
        self.0.get(key)
    }

    pub fn has(&self, key: &str) -> bool {
        self.0.contains_key(key)
    }

    pub fn iter(&self) -> impl Iterator<Item = (&str, &WrittenValue)> {
        self.0.iter().map(|(key, value)| (&**key, value))
    }

    /// The values, as they were written, of the keys for which `keep` is true.
    pub fn texts(&self, keep: impl Fn(&str) -> bool) -> KeyTexts {
        let kept = self.iter().filter(|(key, _)| keep(key));
        kept.map(|(key, value)| (key.into(), value.texts.clone())).collect()
    }

    /// `settings`, changed by those of the keys that have this scope.
    pub fn apply(&self, scope: Scope, mut settings: Settings) -> Settings {
        for (name, value) in self.iter().filter(|(name, _)| KNOWN[*name].scope == scope) {
            if let Some(key) = KNOWN[name].setting {
                set(&mut settings, key, &value.texts).expect("`add` has checked the value");
            }
        }
        settings
    }

    /// Refuses a key that is given without one that it needs, or with one that it excludes.
    pub fn check_combinations(&self) -> Result<(), ConfigError> {
        let is_given = |key: &Key| match key.spec().syntax {
            ValueSyntax::Switch => self.text(key.name()).is_some_and(|on| switch(&on) == Ok(true)),
            _ => !self.list(key.name()).is_empty(),
        };
        for spec in KEYS.iter().filter(|spec| is_given(&spec.key)) {
            if let Some(other) = spec.excludes.iter().copied().find(is_given) {
                return Err(ConfigError::Excludes(spec.key, other));
            } else if let Some(other) = spec.needs.filter(|other| !is_given(other)) {
                return Err(ConfigError::Needs(spec.key, other));
            }
        }
        Ok(())
    }

    /// Words an error for a config file. It shows the line of the last of this table's keys that
    /// the error mentions, or else the line at `offset`.
    pub fn explain(&self, error: &ConfigError, offset: usize, source: &SourceFile) -> String {
        let place = Cell::new(None);
        let message = error.message(&|key| {
            place.set(place.get().max(self.get(key).map(|value| value.offset)));
            format!("`{key}`")
        });
        source.error_at(place.get().unwrap_or(offset), &message)
    }

    pub fn text(&self, key: &str) -> Option<String> {
        self.0.get(key).map(|value| value.texts.join(",").trim().into())
    }

    pub fn list(&self, key: &str) -> &[String] {
        self.0.get(key).map_or(&[], |value| &value.texts)
    }

    /// Reads one of the keys that only config files have.
    pub fn read<T>(
        &self,
        key: &str,
        source: &SourceFile,
        parse: impl Fn(&str) -> Result<T, String>,
    ) -> Result<Option<T>, String> {
        let error = |message| source.error_at(self.0[key].offset, &format!("`{key}`: {message}"));
        self.text(key).map(|text| parse(&text).map_err(error)).transpose()
    }
}
