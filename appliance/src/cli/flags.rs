//! Makes a flag of each setting, and reads the flags that were given into [`Settings`].

use std::ffi::OsStr;

use anyhow::{Result, ensure};
use clap::{
    Arg, ArgAction, ArgMatches,
    builder::{BoolishValueParser, PathBufValueParser, PossibleValuesParser},
    parser::ValueSource,
};
use fecwire_codec::Scheme;

use crate::{
    config::{KEYS, Key, KeyGroup, Settings, ValueSyntax},
    stats::Mode,
};

pub fn of_groups(groups: &[KeyGroup]) -> impl Iterator<Item = Arg> {
    let specs =
        groups.iter().flat_map(|&group| KEYS.iter().filter(move |spec| spec.group == group));
    specs.map(|spec| of_key(spec.key))
}

pub fn of_key(key: Key) -> Arg {
    let spec = key.spec();
    let check = |text: &str| (spec.set)(&mut Settings::default(), text.as_ref());
    let flag = Arg::new(key.name())
        .long(key.name())
        .help(spec.help.replace("{}", &spec.default))
        .help_heading(spec.heading)
        .conflicts_with_all(spec.excludes.iter().map(|other| other.name()));
    let mut flag = match &spec.syntax {
        ValueSyntax::Text(name) => flag.value_name(name).value_parser(check),
        ValueSyntax::Path(name) => flag.value_name(name).value_parser(PathBufValueParser::new()),
        ValueSyntax::Choice(name, choices) => flag
            .value_name(name)
            .ignore_case(true)
            .value_parser(PossibleValuesParser::new(choices.clone())),
        ValueSyntax::Switch => flag.action(ArgAction::SetTrue),
    };
    if !spec.default.is_empty() && !spec.help.contains("{}") {
        flag = flag.default_value(&*spec.default);
    }
    if let Some(other) = spec.needs {
        flag = flag.requires(other.name());
    }
    match key {
        Key::In => flag.required_unless_present(Key::Read.name()),
        Key::K => flag.short('k'),
        Key::N => flag.short('n'),
        Key::NackAllow | Key::NackPort => flag.action(ArgAction::Append).value_delimiter(','),
        Key::ParityPort => flag.allow_negative_numbers(true),
        Key::TsChecks => flag
            .num_args(0..=1)
            .default_missing_value("true")
            .value_parser(BoolishValueParser::new())
            .hide_possible_values(true),
        _ => flag,
    }
}

fn is_given(matches: &ArgMatches, key: Key) -> bool {
    matches.ids().any(|id| id == key.name())
        && matches.value_source(key.name()) == Some(ValueSource::CommandLine)
}

pub fn read(matches: &ArgMatches) -> Settings {
    let mut settings = Settings::default();
    for spec in KEYS.iter().filter(|spec| is_given(matches, spec.key)) {
        let values: Vec<&OsStr> = matches.get_raw(&spec.name).into_iter().flatten().collect();
        (spec.set)(&mut settings, &values.join(",".as_ref())).expect("clap has checked the value");
    }
    settings
}

/// Refuses a flag that would do nothing. A config file may have such a key, for its other flows.
pub fn check_use(matches: &ArgMatches, settings: &Settings, mode: Mode) -> Result<()> {
    let any = |keys: &[Key]| keys.iter().any(|&key| is_given(matches, key));
    let has_layers = settings.layers.is_some();
    if mode == Mode::Decode {
        ensure!(has_layers || !any(&[Key::K]), "a decoder learns K from the parity: leave out -k");
    } else if settings.scheme == Scheme::St2022_1 {
        let advice = "--scheme st2022-1 takes --columns and --rows in place of -k, -n and --depth";
        ensure!(!any(&[Key::K, Key::N, Key::Depth]), advice);
    } else {
        let advice = "--columns, --rows and --column-only need --scheme st2022-1";
        ensure!(!any(&[Key::Columns, Key::Rows, Key::ColumnOnly]), advice);
    }
    let is_slep = settings.scheme == Scheme::Slep;
    ensure!(is_slep || !any(&[Key::SlepRatio]), "--slep-ratio needs --scheme slep");
    ensure!(!has_layers || !any(&[Key::N]), "--layers says how much parity there is: leave out -n");
    Ok(())
}
