//! The appliance's source keeps to the layers of `docs/architecture.md`, and its names are distinct.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    path::Path,
};

/// From the top down. A module may use those of lower layers, and those of its own layer as long as
/// that makes no circle.
const LAYERS: [&[&str]; 10] = [
    &["cli"],
    &["tools"],
    &["daemon"],
    &["config", "monitor"],
    &["driver"],
    &["stage"],
    &["flow"],
    &["repair", "layers", "swarm"],
    &["stats"],
    &["frame", "os"],
];

/// Each file's module path, such as `driver::udp`, and its code without comments.
type Sources = Vec<(String, String)>;

fn read(folder: &str) -> Sources {
    fn walk(folder: &Path, module: &str, sources: &mut Sources) {
        for path in fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
            let name = match path.file_stem().unwrap().to_str().unwrap() {
                "mod" | "lib" | "main" => module.to_owned(),
                stem => format!("{module}::{stem}").trim_start_matches(':').to_owned(),
            };
            if path.is_dir() {
                walk(&path, &name, sources);
            } else if path.extension().is_some_and(|extension| extension == "rs") {
                let text = fs::read_to_string(&path).unwrap();
                let code = text.lines().filter(|line| !line.trim_start().starts_with("//"));
                sources.push((name, code.collect::<Vec<&str>>().join("\n")));
            }
        }
    }
    let mut sources = Sources::new();
    walk(&Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(folder), "", &mut sources);
    sources
}

/// Splits code into words and single punctuation marks. `::` becomes one `:`.
fn tokens(code: &str) -> Vec<String> {
    let spaced = code.replace("::", ":").chars().fold(String::new(), |mut spaced, c| {
        let is_word = c.is_alphanumeric() || c == '_';
        spaced.extend(if is_word { vec![c] } else { vec![' ', c, ' '] });
        spaced
    });
    spaced.split_whitespace().map(String::from).collect()
}

/// The full paths of all that `code` names through `crate` or `super`, in `use` or anywhere else.
fn paths(module: &str, code: &str) -> Vec<Vec<String>> {
    let (product, tests) = code.split_once("mod tests {").unwrap_or((code, ""));
    let mut found = Vec::new();
    for (module, code) in [(module.to_owned(), product), (format!("{module}::tests"), tests)] {
        let tokens = tokens(code);
        let mut rest = &tokens[..];
        while let [first, second, ..] = rest {
            if (first == "crate" || first == "super") && second == ":" {
                expand(module.split("::").map(String::from).collect(), &mut rest, &mut found);
            } else {
                rest = &rest[1..];
            }
        }
    }
    found
}

/// Reads one path, or a tree of them such as `a::{b, c::d}`, that continues `path`.
fn expand(mut path: Vec<String>, rest: &mut &[String], found: &mut Vec<Vec<String>>) {
    match rest.split_off_first().unwrap().as_str() {
        "{" => {
            while rest[0] != "}" {
                expand(path.clone(), rest, found);
                while rest[0] != "}" && rest.split_off_first().unwrap() != "," {}
            }
            rest.split_off_first();
            return;
        }
        "crate" => path.clear(),
        "super" => drop(path.pop()),
        name => path.push(name.into()),
    }
    if rest.first().is_some_and(|token| token == ":") {
        rest.split_off_first();
        expand(path, rest, found);
    } else {
        found.push(path);
    }
}

/// What counts as one module in a circle. Each driver and each tool is one by itself.
fn unit(path: &[String]) -> String {
    let depth = if path[0] == "driver" || path[0] == "tools" { 2 } else { 1 };
    path[..depth.min(path.len())].join("::")
}

fn layer_faults(sources: &Sources) -> BTreeSet<String> {
    let layer = |module: &str| LAYERS.iter().position(|layer| layer.contains(&module));
    let mut faults = BTreeSet::new();
    let mut uses: BTreeSet<(String, String)> = BTreeSet::new();
    for (module, code) in sources.iter().filter(|(module, _)| !module.is_empty()) {
        let own: Vec<String> = module.split("::").map(String::from).collect();
        if layer(&own[0]).is_none() {
            faults.insert(format!("{} is in no layer", own[0]));
        }
        // A path outside the layers leads to one of the constants at the crate's root.
        for path in paths(module, code).iter().filter(|path| layer(&path[0]).is_some()) {
            let from = unit(&own);
            let to = unit(path);
            if layer(&path[0]) < layer(&own[0]) {
                faults.insert(format!("{module} uses {to}, which is above it"));
            } else if to == "tools::lab" && from != to && from != "cli" {
                faults.insert(format!("{module} uses the lab"));
            } else if from != to {
                uses.insert((from, to));
            }
        }
    }
    // Take away each use that cannot be part of a circle, until only circles are left.
    loop {
        let before = uses.clone();
        uses.retain(|(from, to)| {
            before.iter().any(|other| other.0 == *to) && before.iter().any(|other| other.1 == *from)
        });
        if uses == before {
            faults.extend(uses.iter().map(|(from, to)| format!("{from} uses {to} in a circle")));
            return faults;
        }
    }
}

#[test]
fn modules_use_only_their_own_layer_and_those_below() {
    let sources = read("appliance/src");
    assert!(sources.len() > 50);
    assert_eq!(layer_faults(&sources), BTreeSet::new());
}

#[test]
fn a_use_that_breaks_the_layers_is_found() {
    for (module, code, fault) in [
        ("os::xsk", "use crate::{Nanos, frame::{Link as L}, stage::Egress};", "os::xsk uses stage"),
        ("flow::table", "let job = super::super::stage::job();", "flow::table uses stage"),
        ("repair::adapt", "use crate::layers::Layers;", "repair uses layers in a circle"),
        ("driver::worker", "use super::udp::Relay;", "driver::udp uses driver::worker in a circle"),
        ("tools::plan", "use super::{lab::traffic};", "tools::plan uses the lab"),
        ("extras", "", "extras is in no layer"),
    ] {
        let mut sources = read("appliance/src");
        sources.push((module.into(), code.into()));
        let faults = layer_faults(&sources);
        assert!(faults.iter().any(|found| found.starts_with(fault)), "{fault}: {faults:?}");
    }
}

#[test]
fn no_two_types_have_the_same_name_or_its_plural() {
    let mut names: BTreeMap<String, Vec<String>> = BTreeMap::new();
    let mut add = |name: &str, place: &str| {
        if name.starts_with(char::is_uppercase) && name != "Err" {
            names
                .entry(name.trim_end_matches('s').into())
                .or_default()
                .push(format!("{place} {name}"));
        }
    };
    for (module, code) in read("appliance/src").into_iter().chain(read("bench/src")) {
        for pair in tokens(&code).windows(2) {
            if ["struct", "enum", "trait", "type"].contains(&&*pair[0]) {
                add(&pair[1], &module);
            }
        }
    }
    let codec = include_str!("../codec/src/lib.rs");
    for export in codec.split("\npub use ").skip(1).filter_map(|rest| rest.split(';').next()) {
        tokens(export).iter().for_each(|name| add(name, "codec"));
    }
    names.retain(|_, places| places.len() > 1);
    assert_eq!(names, BTreeMap::new());
}
