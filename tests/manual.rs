//! The manual's generated tables are true, and its links lead somewhere.
//!
//! `FECWIRE_WRITE_DOCS=1 tests/run manual::` writes the tables again.

use std::{
    fmt::Write,
    fs,
    path::{Path, PathBuf},
};

use clap::{Arg, Command};

fn root() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..")
}

fn assert_page_is(name: &str, text: &str) {
    let path = root().join("docs").join(name);
    if std::env::var_os("FECWIRE_WRITE_DOCS").is_some() {
        fs::write(&path, text).unwrap();
    }
    let advice = "run FECWIRE_WRITE_DOCS=1 tests/run manual::";
    assert!(fs::read_to_string(path).unwrap() == text, "docs/{name} is out of date: {advice}");
}

/// A flag as it is written, and its help.
fn flag_cells(arg: &Arg) -> String {
    let short = arg.get_short().map(|short| format!("-{short}"));
    let name = short.or(arg.get_long().map(|long| format!("--{long}")));
    let value = arg.get_value_names().filter(|_| arg.get_action().takes_values());
    let words = Vec::from_iter(name.into_iter().chain(value.map(|names| names.join(" "))));
    let mut help = arg.get_help().unwrap_or_else(|| panic!("{words:?} has no help")).to_string();
    if arg.get_action().takes_values() {
        let choices = arg.get_possible_values();
        let choices = Vec::from_iter(choices.iter().map(|value| format!("`{}`", value.get_name())));
        if !choices.is_empty() && value.is_none_or(|names| names[0] != "BOOL") {
            write!(help, ": {}", choices.join(", ")).unwrap();
        }
        if let [default] = arg.get_default_values() {
            write!(help, " [default: {}]", default.display()).unwrap();
        }
    }
    format!("| `{}` | {} |", words.join(" "), help.replace('|', "\\|"))
}

/// Each command that does something, with its flags.
fn commands(prefix: &str, parent: &Command) -> Vec<(String, Vec<String>)> {
    let shown =
        parent.get_subcommands().filter(|one| !one.is_hide_set() && one.get_name() != "help");
    let each = |command: &Command| {
        let name = format!("{prefix}{}", command.get_name());
        if command.has_subcommands() {
            return commands(&format!("{name} "), command);
        }
        let flags =
            command.get_arguments().filter(|arg| !arg.is_hide_set() && arg.get_id() != "help");
        vec![(name, flags.map(flag_cells).collect())]
    };
    shown.flat_map(each).collect()
}

#[test]
fn the_table_of_flags_is_that_of_the_binary() {
    let mut command = fecwire::cli::command();
    command.build();
    let runs_traffic =
        |name: &str| ["encode", "decode", "impair", "swarm"].iter().any(|end| name.ends_with(end));
    let (stages, tools): (Vec<_>, Vec<_>) =
        commands("", &command).into_iter().partition(|(name, _)| runs_traffic(name));
    let mut text = "# Flags\n\nThese tables are made from `--help`, by `tests/manual.rs`.\n\n\
        ## Commands that carry traffic\n\n| flag | meaning | of |\n| --- | --- | --- |\n"
        .to_owned();
    let mut listed = Vec::new();
    for flag in stages.iter().flat_map(|(_, flags)| flags) {
        if !listed.contains(&flag) {
            listed.push(flag);
            let owners = stages.iter().filter(|(_, flags)| flags.contains(flag));
            writeln!(
                text,
                "{flag} {} |",
                Vec::from_iter(owners.map(|(name, _)| &name[..])).join(", ")
            )
            .unwrap();
        }
    }
    for (name, flags) in tools {
        writeln!(text, "\n## {name}\n\n| flag | meaning |\n| --- | --- |\n{}", flags.join("\n"))
            .unwrap();
    }
    assert_page_is("flags.md", &text);
}

#[test]
fn the_table_of_metrics_is_that_of_the_binary() {
    let metrics = fecwire::monitor::metric_headings();
    let after =
        |prefix| metrics.lines().filter_map(move |line| line.strip_prefix(prefix)?.split_once(' '));
    let mut text = "# Metrics\n\nThis table is made from `/metrics`, by `tests/manual.rs`. \
        [The reference](reference.md#counters) explains\nthe counters, and [Monitoring](monitoring.md#metrics) the labels.\n\n\
        | metric | type | meaning |\n| --- | --- | --- |\n"
        .to_owned();
    for ((name, help), (_, kind)) in after("# HELP ").zip(after("# TYPE ")) {
        writeln!(text, "| `{name}` | {kind} | {help} |").unwrap();
    }
    assert_page_is("metrics.md", &text);
}

fn anchor(heading: &str) -> String {
    let kept = heading.trim_start_matches('#').trim().to_lowercase();
    kept.replace(' ', "-").replace(|c: char| !c.is_alphanumeric() && !"-_".contains(c), "")
}

#[test]
fn every_link_leads_to_a_page_and_a_heading() {
    let docs = fs::read_dir(root().join("docs")).unwrap().map(|entry| entry.unwrap().path());
    let pages = docs.filter(|path| path.extension().is_some_and(|extension| extension == "md"));
    let mut broken = Vec::new();
    for page in pages.chain([root().join("README.md")]) {
        let text = fs::read_to_string(&page).unwrap();
        let links = text.split("](").skip(1).filter_map(|rest| Some(rest.split_once(')')?.0));
        for link in links.filter(|link| !link.contains("://")) {
            let (file, heading) = link.split_once('#').unwrap_or((link, ""));
            let target =
                if file.is_empty() { page.clone() } else { page.with_file_name("").join(file) };
            let has_heading = |text: String| {
                text.lines().any(|line| line.starts_with('#') && anchor(line) == heading)
            };
            if !target.exists()
                || !heading.is_empty() && !fs::read_to_string(target).is_ok_and(has_heading)
            {
                broken.push(format!("{}: {link}", page.display()));
            }
        }
    }
    assert!(broken.is_empty(), "{broken:#?}");
}
