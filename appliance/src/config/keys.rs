//! A config's keys are the flags' names, and clap reads their values.

use std::{collections::BTreeMap, sync::LazyLock};

use clap::{ArgAction, Args, Command, FromArgMatches, error::ContextKind};
use toml::{
    Spanned,
    de::{DeString, DeValue},
};

use super::{
    box_flags::{Asking, General, Inline, Relaying, Secret, Serving},
    flow_flags::{Decoding, Encoding, Shared},
    text::{NAME_THE_ENCODING, SourceFile, UNREADABLE},
};
use crate::stats::Mode;

#[derive(Debug, Clone)]
pub struct WrittenValue {
    /// One, unless it was an array.
    pub texts: Vec<String>,
    pub offset: usize,
}

/// The keys of one table.
#[derive(Debug, Clone, Default)]
pub struct KeyTable(pub BTreeMap<String, WrittenValue>);

/// What a key is for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Scope {
    /// The whole box, so only at the top.
    Box,
    /// One flow, or at the top all flows.
    Flow,
    /// One flow, and never at the top.
    Entry,
}

pub struct Known {
    pub scope: Scope,
    /// The mode that alone has a use for it.
    pub mode: Option<Mode>,
    /// `None` for a key that is no flag.
    flag: Option<clap::Arg>,
}

impl Known {
    pub fn is_flag(&self) -> bool {
        self.flag.is_some()
    }
}

fn command<T: Args>() -> Command {
    T::augment_args(Command::new("config").no_binary_name(true).disable_help_flag(true))
}

pub static KNOWN: LazyLock<BTreeMap<String, Known>> = LazyLock::new(|| {
    let (encode, decode) = (Some(Mode::Encode), Some(Mode::Decode));
    let groups = [
        (command::<Inline>(), Scope::Box, None),
        (command::<Relaying>(), Scope::Box, None),
        (command::<General>(), Scope::Box, None),
        (command::<Secret>(), Scope::Box, None),
        (command::<Serving>(), Scope::Box, encode),
        (command::<Asking>(), Scope::Box, decode),
        (command::<Shared>(), Scope::Flow, None),
        (command::<Encoding>(), Scope::Flow, encode),
        (command::<Decoding>(), Scope::Flow, decode),
    ];
    let flags = groups.iter().flat_map(|&(ref command, scope, mode)| {
        command.get_arguments().filter_map(move |flag| {
            Some((flag.get_long()?.into(), Known { scope, mode, flag: Some(flag.clone()) }))
        })
    });
    let own = [
        (&["encoding", "flow", "rate-limit"][..], Scope::Box),
        (&["mode", "playlist", "to"], Scope::Flow),
        (&["match", "name", "needs", "rate", "worth"], Scope::Entry),
    ];
    let own = own.into_iter().flat_map(|(names, scope)| {
        names.iter().map(move |&name| (name.into(), Known { scope, mode: None, flag: None }))
    });
    flags.chain(own).collect()
});

pub fn normal(key: &str) -> String {
    key.trim().trim_start_matches('-').to_lowercase().replace(['_', ' '], "-")
}

/// "there is no …", with the nearest of the names that there are.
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

fn is_true(text: &str) -> Option<bool> {
    let text = text.trim().to_lowercase();
    let position =
        ["false", "true", "no", "yes", "off", "on", "0", "1"].iter().position(|&word| word == text);
    position.map(|position| position % 2 == 1)
}

/// A key and its value as arguments.
fn arguments(
    flag: &clap::Arg,
    key: &str,
    WrittenValue { texts, .. }: &WrittenValue,
) -> Result<Vec<String>, String> {
    let text = texts.join(",");
    Ok(match flag.get_action() {
        ArgAction::SetTrue => is_true(&text)
            .ok_or("give true or false")?
            .then(|| format!("--{key}"))
            .into_iter()
            .collect(),
        _ if texts.is_empty() => Vec::new(),
        _ => vec![format!("--{key}={}", text.trim())],
    })
}

/// Why clap refused a value, without its talk of flags.
fn cause(error: &clap::Error) -> String {
    match (std::error::Error::source(error), error.get(ContextKind::ValidValue)) {
        (Some(cause), _) if cause.is::<std::num::ParseIntError>() => "give a whole number".into(),
        (Some(cause), _) => cause.to_string(),
        (None, Some(valid)) if !valid.to_string().is_empty() => format!("choose from {valid}"),
        _ => error.kind().to_string(),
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
        // As written, which keeps the sign of an offset such as +6.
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
        let (name, offset) = (normal(key.get_ref()), key.span().start);
        let error = |message: &str| source.error_at(offset, message);
        let known = KNOWN
            .get(&name)
            .ok_or_else(|| error(&unknown("key", &name, KNOWN.keys().map(String::as_str))))?;
        match (known.scope, at_top) {
            (Scope::Box, false) => {
                return Err(error(&format!(
                    "`{name}` is for the whole box: move it above the first [[flow]]"
                )));
            }
            (Scope::Entry, true) => {
                return Err(error(&format!(
                    "`{name}` is for one flow: put it under a line that says [[flow]]"
                )));
            }
            _ => {}
        }
        let wrong = |message: String| error(&format!("`{name}`: {message}"));
        let value = WrittenValue { texts: texts(value, source).map_err(wrong)?, offset };
        if let Some(flag) = &known.flag {
            let alone = clap::Arg::new("value").long("value");
            let alone = alone
                .value_parser(flag.get_value_parser().clone())
                .ignore_case(true)
                .value_delimiter(flag.get_value_delimiter());
            let command = Command::new("config").no_binary_name(true).arg(alone.num_args(0..));
            command
                .try_get_matches_from(arguments(flag, "value", &value).map_err(wrong)?)
                .map_err(|error| wrong(cause(&error)))?;
        }
        match self.0.insert(name.clone(), value) {
            Some(other) => {
                Err(source.error_at(other.offset.max(offset), &format!("`{name}` is given twice")))
            }
            None => Ok(()),
        }
    }

    pub fn text(&self, key: &str) -> Option<String> {
        self.0.get(key).map(|value| value.texts.join(",").trim().into())
    }

    pub fn list(&self, key: &str) -> &[String] {
        self.0.get(key).map_or(&[], |value| &value.texts)
    }

    /// Reads a key that is no flag.
    pub fn read<T>(
        &self,
        key: &str,
        source: &SourceFile,
        parse: impl Fn(&str) -> Result<T, String>,
    ) -> Result<Option<T>, String> {
        let error = |message| source.error_at(self.0[key].offset, &format!("`{key}`: {message}"));
        self.text(key).map(|text| parse(&text).map_err(error)).transpose()
    }

    /// Those of the keys that are flags of `T`.
    pub fn flags<T: Args + FromArgMatches>(&self) -> Result<T, String> {
        let command = command::<T>();
        let mut words = Vec::new();
        for flag in command.get_arguments() {
            if let Some((key, value)) = flag.get_long().and_then(|long| self.0.get_key_value(long))
            {
                words.extend(arguments(flag, key, value)?);
            }
        }
        let explain = |error: clap::Error| {
            let text = error.to_string();
            let paragraph =
                text.trim_start_matches("error: ").split("\n\n").next().unwrap_or_default();
            paragraph
                .split_whitespace()
                .filter(|word| !word.starts_with('<'))
                .collect::<Vec<&str>>()
                .join(" ")
                .replace('\'', "")
        };
        T::from_arg_matches(&command.try_get_matches_from(words).map_err(explain)?).map_err(explain)
    }

    /// Places a message that speaks of flags at the last of their keys, or else at `offset`.
    pub fn blame(&self, message: &str, offset: usize, source: &SourceFile) -> String {
        let (mut place, mut words) = (None, Vec::new());
        for word in message.split(' ') {
            let Some(rest) = word.strip_prefix("--") else {
                words.push(word.to_owned());
                continue;
            };
            let key = rest.trim_end_matches([',', ':', '.']);
            place = place.max(self.0.get(key).map(|value| value.offset));
            words.push(format!("`{key}`{}", &rest[key.len()..]));
        }
        source.error_at(place.unwrap_or(offset), &words.join(" "))
    }
}
